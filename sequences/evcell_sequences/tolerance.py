"""The speed tolerance of 40 CFR 1066.425(b)."""

import math
from dataclasses import dataclass

from evcell_sequences.schedules import Schedule
from evcell_sequences.units import MPS_PER_MPH

BAND_MPH = 2.0
LONGEST_EXCURSION_S = 2.0
_WINDOW_S = 1.0


@dataclass(frozen=True)
class Excursion:
    start_s: float
    duration_s: float
    peak_mph: float  # the furthest from any point of the trace within a second; slow is negative

    @property
    def is_violation(self) -> bool:
        return round(self.duration_s, 6) > LONGEST_EXCURSION_S


def deviation_mph(schedule: Schedule, time_s: float, speed_mps: float) -> float:
    """How far a speed lies above the highest, or below the lowest, of the trace nearby."""
    corners = range(math.ceil(time_s - _WINDOW_S), math.floor(time_s + _WINDOW_S) + 1)
    nearby = [schedule.speed_mps(t) for t in (time_s - _WINDOW_S, *corners, time_s + _WINDOW_S)]
    nearest_mps = min(max(speed_mps, min(nearby)), max(nearby))
    return round((speed_mps - nearest_mps) / MPS_PER_MPH, 9)  # so that the limit itself is inside


class ExcursionFinder:
    """Finds the times outside the band. An edge is interpolated between its two samples."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._ended: list[Excursion] = []
        self._start_s: float | None = None
        self._peak_mph = 0.0
        self._last: tuple[float, float] | None = None

    @property
    def excursions(self) -> tuple[Excursion, ...]:
        if self._start_s is None or self._last is None:
            return tuple(self._ended)
        return *self._ended, Excursion(self._start_s, self._last[0] - self._start_s, self._peak_mph)

    @property
    def outside(self) -> bool:
        """Whether the last excursion still goes on."""
        return self._start_s is not None

    def add(self, time_s: float, speed_mps: float) -> None:
        """`time_s` counts from the start of the schedule."""
        off_mph = deviation_mph(self._schedule, time_s, speed_mps)
        outside = abs(off_mph) > BAND_MPH
        if outside and self._start_s is None:
            self._start_s = _crossing_s(*self._last, time_s, off_mph) if self._last else time_s
            self._peak_mph = off_mph
        elif outside:
            self._peak_mph = max(self._peak_mph, off_mph, key=abs)
        elif self._start_s is not None and self._last:
            duration_s = _crossing_s(time_s, off_mph, *self._last) - self._start_s
            self._ended.append(Excursion(self._start_s, duration_s, self._peak_mph))
            self._start_s = None
        self._last = time_s, off_mph


def _crossing_s(inside_s: float, inside_mph: float, outside_s: float, outside_mph: float) -> float:
    edge_mph = math.copysign(BAND_MPH, outside_mph)
    return inside_s + (outside_s - inside_s) * (edge_mph - inside_mph) / (outside_mph - inside_mph)
