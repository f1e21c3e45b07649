"""What EPA's label would say, by 40 CFR 600.210-12 and 600.311-12(j)."""

from collections.abc import Mapping

TWO_CYCLE_FACTOR = 0.7
CITY_SHARE = 0.55


def combined(city: float, highway: float) -> float:
    """Of ranges or consumptions. Economies combine as their inverses do."""
    return CITY_SHARE * city + (1 - CITY_SHARE) * highway


def label_results(
    unadjusted: Mapping[str, float], factor: float = TWO_CYCLE_FACTOR
) -> dict[str, float]:
    """Whole numbers, from the ranges and economies that are there for both cycles."""
    values = {}
    for quantity in ("range_mi", "mpge"):
        city, highway = (unadjusted.get(f"{cycle}_{quantity}") for cycle in ("city", "highway"))
        if not city or not highway:
            continue
        both = (
            1 / combined(1 / city, 1 / highway) if quantity == "mpge" else combined(city, highway)
        )
        for cycle, value in (("city", city), ("highway", highway), ("combined", both)):
            values[f"label_{cycle}_{quantity}"] = round(factor * value)  # half to even, as EPA's
    return {"label_factor": factor, **values} if values else {}
