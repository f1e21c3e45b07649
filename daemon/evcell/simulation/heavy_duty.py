"""What the simulated vehicle's maker would tell a lab for `hd-ube`."""

from evcell.simulation.heavy_duty_driven import driven_params
from evcell.store import Document
from evcell_simulators.vehicle import MPS_PER_MPH, Vehicle

_KG_PER_LB = 0.45359237
_N_PER_LBF = 4.4482216152605
_AIR_KG_PER_M3 = 1.184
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
    if given.get("method", "2") in ("2", 2):
        params |= _port_params(vehicle)
    else:
        params |= driven_params(vehicle, given)
    if given.get("purpose") != "certification":
        params["ube_certified_wh"] = round(vehicle.battery.usable_kwh * 1000)
    return params


def _port_params(vehicle: Vehicle) -> Document:
    road, drivetrain = vehicle.road_load, vehicle.drivetrain
    drag_n_per_mps2 = road.c_lbf_per_mph2 * _N_PER_LBF / MPS_PER_MPH**2
    return {
        "first_power_at_kmh": 70,
        "final_power_at_kmh": 50,
        "rolling_resistance": round(road.a_lbf / road.test_weight_lb, 5),
        "drag_area_m2": round(2 * drag_n_per_mps2 / _AIR_KG_PER_M3, 3),
        "drivetrain_efficiency": drivetrain.efficiency,
        "auxiliary_w": drivetrain.key_on_w,
    }
