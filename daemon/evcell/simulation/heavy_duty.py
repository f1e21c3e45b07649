"""What the simulated vehicle's maker would tell a lab for `hd-ube`."""

from evcell.store import Document
from evcell_simulators.vehicle import Vehicle

_KG_PER_LB = 0.45359237
_LADEN_SHARE = 0.85  # of its gross mass


def heavy_duty_params(vehicle: Vehicle, given: Document) -> Document:
    test_mass_kg = round(vehicle.road_load.test_weight_lb * _KG_PER_LB)
    params: Document = {
        "hybrid": vehicle.engine is not None,
        "manufactured": "2024-01-15",
        "min_battery_temperature_c": 10,
        "max_battery_temperature_c": 55,
        "normal_charge_power_w": vehicle.charger_w,
        "test_mass_kg": test_mass_kg,
        "gross_mass_kg": round(test_mass_kg / _LADEN_SHARE),
    }
    if given.get("purpose") != "certification":
        params["ube_certified_wh"] = round(vehicle.battery.usable_kwh * 1000)
    return params
