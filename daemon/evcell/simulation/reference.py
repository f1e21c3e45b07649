"""What a depletion test at 20 to 30 °C would have found for a simulated vehicle."""

import random
from functools import lru_cache

from evcell.store import Document
from evcell_sequences.schedules import Schedule, schedule
from evcell_sequences.units import M_PER_MI, S_PER_H
from evcell_simulators.physics.car import Car
from evcell_simulators.vehicle import Vehicle

_STEP_S = 0.5


def reference_params(vehicle: Vehicle) -> Document:
    """Those that `five-cycle` takes over from such a test."""
    ube_wh, charger = 1000 * vehicle.battery.usable_kwh, vehicle.charger
    # The city figure bears one cold start for each full pack.
    cold_start = 1 + vehicle.drivetrain.warm_up_wh / ube_wh
    return {
        "ube_wh": round(ube_wh, 3),
        "recharge_ac_wh": round(ube_wh / charger.efficiency + charger.conditioning_wh, 3),
        "city_dc_wh_per_mi": round(cold_start * _warm_wh_per_mi(vehicle, schedule("udds")), 2),
        "highway_dc_wh_per_mi": round(_warm_wh_per_mi(vehicle, schedule("hfeds")), 2),
    }


@lru_cache(maxsize=8)
def _warm_wh_per_mi(vehicle: Vehicle, trace: Schedule) -> float:
    warm = vehicle.drivetrain.model_copy(update={"warm_up_wh": 0})
    car = Car(vehicle.model_copy(update={"drivetrain": warm}), random.Random(0))
    car.bring_in(50)
    car.key_on = True
    car.follow(trace.speeds_mps, 0.0)
    energy_j = 0.0
    for step in range(round(trace.duration_s / _STEP_S)):
        car.step(step * _STEP_S, _STEP_S, outlet_live=False)
        energy_j += car.own_load_w * _STEP_S
    return energy_j / S_PER_H / (car.distance_m / M_PER_MI)
