"""What the tests of `phev-soc` share."""

from evcell_simulators.vehicle import Vehicle, load_vehicle
from support import play

OBD_STEP_PERCENT = 100 / 255


def prius(soc_percent=None, *, usable_kwh=None, **tables):
    preset = load_vehicle("prius-prime").model_dump()
    preset["battery"] |= {"soc_percent": soc_percent}
    if usable_kwh:
        preset["battery"]["usable_kwh"] = usable_kwh
    for name, changes in tables.items():
        preset[name] |= changes
    return Vehicle.model_validate(preset)


def condition(folder, soc_percent=54, *, vehicle=None, options=None, **params):
    """To 50 %, unless the parameters say otherwise."""
    return play(folder, "phev-soc", vehicle or prius(soc_percent), params, **(options or {}))


def true_soc(played):
    return played.result["truth"]["soc_percent"]


def alerts(played, code):
    return [e for e in played.events if e["kind"] == "alert" and e["code"] == code]
