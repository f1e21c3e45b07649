"""Small trucks, for quick runs of `hd-ube`."""

from evcell_simulators.vehicle import Vehicle, load_vehicle
from support import ROAD_LOAD, play

POWERS = {"first_power_w": 20_000, "final_power_w": 8000}
QUICK = POWERS | {"min_soak_h": 1, "recharge": False}
# With the contactors closed, every second of a wait is polled at 20 Hz.
_AT_ONCE = dict.fromkeys(("charge-mode", "discharge-mode", "plug-in"), 0)


def truck(**tables):
    """The preset, with these keys changed."""
    preset = load_vehicle("truck").model_dump()
    changed = {name: keys and (preset[name] or {}) | keys for name, keys in tables.items()}
    return Vehicle(**preset | changed)


def toy(battery=(), **tables):
    """It has a car's road load and a pack that is empty in 20 s."""
    battery = {"usable_kwh": 0.1, "soc_percent": 12} | dict(battery)
    return truck(road_load=ROAD_LOAD, battery=battery, drivetrain={"key_on_w": 300}, **tables)


def campaign(folder, vehicle=None, *, react=None, params=(), takes_s=(), **options):
    params, takes_s = QUICK | dict(params), _AT_ONCE | dict(takes_s)
    return play(folder, "hd-ube", vehicle or toy(), params, react=react, takes_s=takes_s, **options)
