"""How closely a trace was driven, by the ratings of SAE J2951 that 40 CFR 1066.425(j) asks for.

We have not seen J2951 itself. The method is that of a public implementation, as the docs say.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evcell_sequences.road_load import RoadLoad, effective_mass_kg
from evcell_sequences.units import MPS_PER_MPH

Floats = NDArray[np.float64]
Trace = tuple[ArrayLike, ArrayLike]  # rising times in seconds, and speeds in m/s

_STEP_S = 0.1
_SMOOTHED_OVER = 5
_AT_REST_MPS = 0.03


@dataclass(frozen=True)
class Ratings:
    """In percent of the target's, but for the last. None where there is nothing to divide by.

    The two energy ratings also need the road load.
    """

    er_percent: float | None  # energy
    dr_percent: float | None  # distance
    eer_percent: float | None  # energy economy
    ascr_percent: float | None  # absolute speed change
    iwr_percent: float | None  # inertial work
    rmsse_mph: float  # root mean square speed error


def rate_drive(
    target: Trace,
    driven: Trace,
    duration_s: float,
    road: RoadLoad | None = None,
    test_weight_lb: float | None = None,
) -> Ratings:
    """Over the first `duration_s` of both traces, whose times count from the same moment."""
    steps = max(round(duration_s / _STEP_S), 2)
    grid_s = np.linspace(0, steps * _STEP_S, steps + 1, dtype=np.float64)
    target_mps, driven_mps = (_smoothed(trace, grid_s) for trace in (target, driven))
    of_target, of_driven = _Motion(target_mps), _Motion(driven_mps)
    distance = _percent_over(of_driven.distance_m, of_target.distance_m)
    energy = economy = None
    if road is not None and test_weight_lb is not None:
        mass_kg = effective_mass_kg(test_weight_lb)
        energy = _percent_over(of_driven.energy_j(road, mass_kg), of_target.energy_j(road, mass_kg))
    if distance is not None and energy is not None and energy > -100:
        economy = 100 * (1 - (100 + distance) / (100 + energy))
    return Ratings(
        er_percent=energy,
        dr_percent=distance,
        eer_percent=economy,
        ascr_percent=_percent_over(of_driven.speed_change_mps, of_target.speed_change_mps),
        iwr_percent=_percent_over(of_driven.inertial_j_per_kg, of_target.inertial_j_per_kg),
        rmsse_mph=float(np.sqrt(np.mean((driven_mps - target_mps) ** 2))) / MPS_PER_MPH,
    )


def _smoothed(trace: Trace, grid_s: Floats) -> Floats:
    times_s, speeds_mps = (np.asarray(each, dtype=np.float64) for each in trace)
    on_grid: Floats = np.interp(grid_s, times_s, speeds_mps)
    window = np.full(_SMOOTHED_OVER, 1 / _SMOOTHED_OVER)
    for _ in range(2):
        padded = np.pad(on_grid, _SMOOTHED_OVER // 2, mode="edge")
        on_grid = np.convolve(padded, window, mode="valid")
    return np.where(on_grid < _AT_REST_MPS, 0.0, on_grid)


class _Motion:
    def __init__(self, speeds_mps: Floats) -> None:
        self._speeds_mps = speeds_mps
        self._steps_m = speeds_mps * _STEP_S
        self._accelerations_mps2 = np.pad((speeds_mps[2:] - speeds_mps[:-2]) / (2 * _STEP_S), 1)
        self.distance_m = float(self._steps_m.sum())
        self.speed_change_mps = float(np.abs(self._accelerations_mps2).sum() * _STEP_S)
        self.inertial_j_per_kg = _positive_sum(self._accelerations_mps2 * self._steps_m)

    def energy_j(self, road: RoadLoad, mass_kg: float) -> float:
        drag_n = road.road_load_n(self._speeds_mps / MPS_PER_MPH)
        return _positive_sum((drag_n + mass_kg * self._accelerations_mps2) * self._steps_m)


def _positive_sum(values: Floats) -> float:
    return float(np.maximum(values, 0).sum())


def _percent_over(driven: float, target: float) -> float | None:
    # A steady target changes its speed only by rounding, and that is nothing to divide by.
    return 100 * (driven - target) / target if target > 1e-6 else None
