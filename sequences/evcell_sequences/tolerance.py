"""The speed tolerance of 40 CFR 1066.425(b)."""

import math
from collections.abc import Iterable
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


def find_excursions(schedule: Schedule, driven: Iterable[tuple[float, float]]) -> list[Excursion]:
    """List the times outside the band, from samples of (seconds into the schedule, m/s)."""
    excursions = []
    start_s: float | None = None
    peak_mph = last_s = last_mph = 0.0
    for index, (time_s, speed_mps) in enumerate(driven):
        off_mph = deviation_mph(schedule, time_s, speed_mps)
        outside = abs(off_mph) > BAND_MPH
        if outside and start_s is None:
            start_s = _crossing_s(last_s, last_mph, time_s, off_mph) if index else time_s
            peak_mph = off_mph
        elif outside:
            peak_mph = max(peak_mph, off_mph, key=abs)
        elif start_s is not None:
            end_s = _crossing_s(time_s, off_mph, last_s, last_mph)
            excursions.append(Excursion(start_s, end_s - start_s, peak_mph))
            start_s = None
        last_s, last_mph = time_s, off_mph
    if start_s is not None:
        excursions.append(Excursion(start_s, last_s - start_s, peak_mph))
    return excursions


def _crossing_s(inside_s: float, inside_mph: float, outside_s: float, outside_mph: float) -> float:
    edge_mph = math.copysign(BAND_MPH, outside_mph)
    return inside_s + (outside_s - inside_s) * (edge_mph - inside_mph) / (outside_mph - inside_mph)
