"""The checks on a trip's speed source and route (§2.1.1.1, §2.2.1.1 and §2.2.2.7)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from evcell_sequences.findings import Check, check_between

Floats = NDArray[np.float64]

_DISTANCE_WITHIN_PERCENT = 4
_CORRECTED_AT_ONCE_S, _CORRECTED_IN_ALL_S = 120, 300
_GAIN_BELOW_M_PER_100_KM = 1200
_SMOOTHED_EACH_WAY_M = 200
_WAYPOINT_M = 10
LONGEST_TRIP_KM = 10_000


def check_distance(clause: str, distance_km: float | None, reference_km: float | None) -> Check:
    apart = None
    if distance_km is not None and reference_km:
        apart = round(100 * abs(distance_km / reference_km - 1), 9)
    unit = "% from the reference"
    return check_between("distance", clause, apart, unit, most=_DISTANCE_WITHIN_PERCENT)


@dataclass
class Corrections:
    """The time for which GNSS data are marked as corrected."""

    total_s: float = 0.0
    longest_s: float = 0.0
    _running_s: float = 0.0

    def add(self, step_s: float, corrected: bool) -> None:
        self._running_s = self._running_s + step_s if corrected else 0.0
        self.total_s += step_s * corrected
        self.longest_s = max(self.longest_s, self._running_s)

    def checks(self, clause: str) -> list[Check]:
        longest_s, total_s = round(self.longest_s, 6), round(self.total_s, 6)
        return [
            check_between("gnss-unbroken", clause, longest_s, "s", most=_CORRECTED_AT_ONCE_S),
            check_between("gnss-total", clause, total_s, "s", most=_CORRECTED_IN_ALL_S),
        ]


@dataclass
class Profile:
    """Altitude along the way, about every 10 m."""

    distances_m: list[float] = field(default_factory=list)
    altitudes_m: list[float] = field(default_factory=list)

    def add(self, distance_m: float, altitude_m: float) -> None:
        if not self.distances_m or distance_m >= self.distances_m[-1] + _WAYPOINT_M:
            self.distances_m.append(distance_m)
            self.altitudes_m.append(altitude_m)

    def longest_unknown_m(self, trip_m: float) -> float:
        return float(np.diff([0, *self.distances_m, trip_m]).max())

    def gain_m_per_100_km(self) -> float | None:
        """The grade is smoothed twice over 200 m each way, so that noise is not climbed."""
        if len(self.distances_m) < 2:
            return None
        first_m, last_m = self.distances_m[0], self.distances_m[-1]
        count = round((last_m - first_m) / _WAYPOINT_M) + 1
        along_m, step_m = np.linspace(first_m, last_m, count, dtype=np.float64, retstep=True)
        grades = _grades(along_m, np.interp(along_m, self.distances_m, self.altitudes_m))
        grades = _grades(along_m, np.cumsum(grades) * step_m)
        return round(float(np.maximum(grades, 0).mean()) * 100_000, 6)


def _grades(along_m: Floats, altitudes_m: Floats) -> Floats:
    behind_m = np.maximum(along_m - _SMOOTHED_EACH_WAY_M, along_m[0])
    ahead_m = np.minimum(along_m + _SMOOTHED_EACH_WAY_M, along_m[-1])
    rises_m = np.interp(ahead_m, along_m, altitudes_m) - np.interp(behind_m, along_m, altitudes_m)
    grades: Floats = rises_m / (ahead_m - behind_m)
    return grades


def check_altitude(clause: str, gain_m_per_100_km: float | None) -> Check:
    passed = gain_m_per_100_km is not None and gain_m_per_100_km < _GAIN_BELOW_M_PER_100_KM
    limit = f"below {_GAIN_BELOW_M_PER_100_KM} m/100 km"
    return Check("altitude-gain", clause, passed, gain_m_per_100_km, limit)
