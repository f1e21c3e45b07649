"""From the distance and recharge of each test to what is reported (§9, §10)."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from evcell_sequences.j2982.params import CONSTANT_MPH
from evcell_sequences.units import M_PER_MI

# How the results of each test begin.
KEYS = {"city": "city", "55-mph": "steady_55", "70-mph": "steady_70", "wmtc": "wmtc"}


def highway_commuting_mi(city_mi: float, constant_speed_mi: float) -> float:
    """Equation 1."""
    return 1 / (0.5 / city_mi + 0.5 / constant_speed_mi)


def commuting_mph(top_speed_mph: float) -> int | None:
    """The constant speed that §9.3 uses."""
    return max((mph for mph in CONSTANT_MPH.values() if mph <= top_speed_mph), default=None)


def range_results(tests: Iterable[Mapping[str, Any]], top_speed_mph: float) -> dict[str, float]:
    """`tests` are the rows of that result. One that did not end properly has no range."""
    ranges_mi: dict[str, float] = {}
    wh_per_mi: dict[str, float] = {}
    for row in tests:
        if row["range_mi"]:
            key = KEYS[row["test"]]
            ranges_mi[key] = row["range_mi"]
            if row["recharge_wh"]:
                wh_per_mi[key] = row["recharge_wh"] / row["range_mi"]
    results: dict[str, float] = {}
    if mph := commuting_mph(top_speed_mph):
        steady = f"steady_{mph}"
        if steady in ranges_mi:
            results["constant_speed_mph"] = mph
            ranges_mi["constant_speed"] = ranges_mi[steady]
        if {"city", steady} <= ranges_mi.keys():
            ranges_mi["highway_commuting"] = highway_commuting_mi(
                ranges_mi["city"], ranges_mi[steady]
            )
        if {"city", steady} <= wh_per_mi.keys():
            wh_per_mi["highway_commuting"] = (wh_per_mi["city"] + wh_per_mi[steady]) / 2
    for key, range_mi in ranges_mi.items():
        results[f"{key}_range_mi"] = range_mi
        results[f"{key}_reported_mi"] = _whole(range_mi)
        results[f"{key}_reported_km"] = _whole(range_mi * M_PER_MI / 1000)
    return results | {f"{key}_wh_per_mi": value for key, value in wh_per_mi.items()}


def _whole(distance: float) -> int:
    return math.floor(distance + 0.5)
