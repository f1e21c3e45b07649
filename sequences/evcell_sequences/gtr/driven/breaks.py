"""The driver's breaks: Tables A3/3, A3/4, A3/6a and A3/6b, and the 14 °C rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from evcell_sequences.findings import Check, check_between
from evcell_sequences.units import S_PER_H

_MIN_BY_KM = ((100, 10), (150, 20), (200, 30), (300, 60))
_MIN_EACH_HOUR, _HOURS_IN_TABLE = 10, 4
_SPREAD_BELOW_C = 14
CYCLES_BETWEEN_STOPS = 4
LONGEST_STOP_MIN = 10  # between transient cycles


@dataclass
class Break:
    start_s: float
    duration_s: float = 0.0
    coolest_c: float | None = None
    warmest_c: float | None = None

    def note(self, temperature_c: float | None) -> None:
        if temperature_c is None:
            return
        if self.coolest_c is None or temperature_c < self.coolest_c:
            self.coolest_c = temperature_c
        if self.warmest_c is None or temperature_c > self.warmest_c:
            self.warmest_c = temperature_c

    @property
    def spread_c(self) -> float | None:
        if self.coolest_c is None or self.warmest_c is None:
            return None
        return round(self.warmest_c - self.coolest_c, 9)

    def row(self) -> dict[str, Any]:
        return {"start_s": self.start_s, "duration_s": self.duration_s, "spread_c": self.spread_c}


def allowed_by_time_min(driving_s: float, recommended_min: float | None = None) -> float:
    """For each hour begun. Past the table, what it last gave stands unless one is recommended."""
    hours = max(math.ceil(round(driving_s / S_PER_H, 9)), 1)
    if hours > _HOURS_IN_TABLE and recommended_min is not None:
        return recommended_min
    return _MIN_EACH_HOUR * min(hours, _HOURS_IN_TABLE)


def allowed_by_distance_min(distance_km: float, recommended_min: float | None = None) -> float:
    beyond = _MIN_BY_KM[-1][1] if recommended_min is None else recommended_min
    return next((minutes for km, minutes in _MIN_BY_KM if distance_km <= km), beyond)


def check_total(clause: str, breaks: Sequence[Break], allowed_min: float) -> Check:
    total_min = round(sum(each.duration_s for each in breaks) / 60, 9)
    return check_between("breaks", clause, total_min, "min", most=allowed_min)


def check_each(clause: str, breaks: Sequence[Break]) -> Check:
    longest_min = round(max((each.duration_s for each in breaks), default=0) / 60, 9)
    return check_between("breaks", clause, longest_min, "min each", most=LONGEST_STOP_MIN)


def check_temperature(clause: str, breaks: Sequence[Break]) -> list[Check]:
    """None if there was no break."""
    if not breaks:
        return []
    spreads_c = [each.spread_c for each in breaks if each.spread_c is not None]
    widest_c = max(spreads_c) if len(spreads_c) == len(breaks) else None
    passed = widest_c is not None and widest_c < _SPREAD_BELOW_C
    return [Check("break-temperature", clause, passed, widest_c, f"below {_SPREAD_BELOW_C} °C")]
