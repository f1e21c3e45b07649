"""What a lab and its authority would agree on for the driven methods of `hd-ube`."""

from evcell.store import Document
from evcell_simulators.vehicle import Vehicle

_WH_PER_KM = 1000  # more than the truck uses, so that the battery outlasts the middle segment
_ABOVE_ENGINE_START_PERCENT = 5


def driven_params(vehicle: Vehicle, given: Document) -> Document:
    params: Document = {"speed_kmh": 80, "final_speed_kmh": 60}
    if given.get("dyno_test", "constant-speed") != "constant-speed":
        params["schedule"] = "udds"
    if given.get("dyno_test") == "shortened":
        params["middle_km"] = max(round(vehicle.battery.usable_kwh * 1000 / 2 / _WH_PER_KM), 1)
    if engine := vehicle.engine:
        low_percent = min(engine.starts_at_soc_percent + _ABOVE_ENGINE_START_PERCENT, 50)
        params |= {"initial_soc_percent": low_percent, "final_from_soc_percent": low_percent}
        params["battery_energy_wh"] = round(vehicle.battery.usable_kwh * 1000)
    return params
