"""From bags to the adjustment factor of §B.3.4, for a live run and for a lab's table alike."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from evcell_sequences.findings import Check, Findings, check_between
from evcell_sequences.j1634.arithmetic import WH_PER_GALLON, Phase
from evcell_sequences.j1634.five_cycle import carry_over
from evcell_sequences.j1634.five_cycle.bags import BAGS, REQUIRED_BAGS, joined
from evcell_sequences.j1634.five_cycle.carry_over import Allocation
from evcell_sequences.j1634.five_cycle.equations import five_cycle_wh_per_mi
from evcell_sequences.j1634.five_cycle.settings import Settings
from evcell_sequences.j1634.label import combined, label_results

NOT_FOR_CERTIFICATION = (
    "Not for certification: the coefficients of 40 CFR 600.114-12 are second-hand and unconfirmed"
)
CONFIRMED = "The user declares the equations and coefficients confirmed"
FROM_REFERENCE = "The reference depletion test"
FROM_BAGS = "These FTP and HFEDS bags, not the depletion test that §B.3.3 asks for"
_COLD_START_SHARE = 0.43  # of the FTP, by 40 CFR 1066.820


def five_cycle_findings(bags: Mapping[str, Phase], settings: Settings) -> Findings:
    """`bags` is keyed by the names in `BAGS`. Whatever is missing fails a check."""
    driven = {name: bags[name] for name in BAGS if name in bags and bags[name].distance_mi > 0}
    allocations = {
        "room": carry_over.room_allocation(settings),
        "sc03": carry_over.sc03_allocation(settings),
        "cold": carry_over.cold_allocation(settings),
    }
    factors = {name: allocations[_test_of(name)].factor for name in driven}
    checks = [_check_bags(driven), *_check_allocations(settings, allocations)]
    results: dict[str, Any] = {}
    if checks[0].passed and not (settings.on_ac_basis and None in factors.values()):
        weights = {
            name: (raf if settings.on_ac_basis else None) or 1 for name, raf in factors.items()
        }
        results = _adjusted(driven, weights, settings, allocations["room"].factor)
    factor = results.get("adjustment_factor")
    checks.append(
        Check("adjustment-factor", "SAE J1634 §B.3.4", factor is not None, factor, "above 0")
    )
    results |= {
        "certification": CONFIRMED if settings.coefficients_confirmed else NOT_FOR_CERTIFICATION,
        "energy_basis": "AC" if settings.on_ac_basis else "DC",
        "two_cycle_source": FROM_BAGS if settings.city_dc_wh_per_mi is None else FROM_REFERENCE,
        "bags": [_bag_row(name, bag, factors[name]) for name, bag in driven.items()],
        "allocations": [
            {"test": test, **vars(each), "recharge_allocation_factor": each.factor}
            for test, each in allocations.items()
            if each.factor is not None or settings.on_ac_basis
        ],
        "coefficients": [{"name": name, "value": value} for name, value in settings.coefficients],
    }
    return Findings(checks, results)


def _test_of(bag: str) -> str:
    return "cold" if bag.startswith("COLD") else "sc03" if bag == "SC03" else "room"


def _bag_row(name: str, bag: Phase, factor: float | None) -> dict[str, Any]:
    row = {"bag": name, **vars(bag), "dc_wh_per_mi": bag.dc_wh_per_mi}
    return row if factor is None else row | {"ac_wh_per_mi": factor * bag.dc_wh_per_mi}


def _adjusted(
    bags: Mapping[str, Phase], weights: Mapping[str, float], settings: Settings, raf: float | None
) -> dict[str, float]:
    """`weights` put each bag on the basis: 1 for DC, or its RAF (Equations B30 to B33)."""
    consumptions = {name: weights[name] * bag.dc_wh_per_mi for name, bag in bags.items()}
    city, highway = five_cycle_wh_per_mi(consumptions, settings.coefficients)
    two_cycle = _two_cycle_dc_wh_per_mi(bags, settings)
    if min(city, highway, *two_cycle.values()) <= 0:
        return {}
    two_cycle_dc = combined(**two_cycle)
    factor = weights["HFEDS"] * two_cycle_dc / combined(city, highway)
    basis = "ac" if settings.on_ac_basis else "dc"
    results = {
        "adjustment_factor": factor,
        f"five_cycle_city_{basis}_wh_per_mi": city,
        f"five_cycle_highway_{basis}_wh_per_mi": highway,
        f"five_cycle_{basis}_wh_per_mi": combined(city, highway),
        "two_cycle_dc_wh_per_mi": two_cycle_dc,
    }
    for cycle, dc_wh_per_mi in two_cycle.items():
        results[f"{cycle}_dc_wh_per_mi"] = dc_wh_per_mi
        if settings.ube_wh is not None:
            results[f"{cycle}_range_mi"] = settings.ube_wh / dc_wh_per_mi
        if raf is not None:
            results[f"{cycle}_mpge"] = WH_PER_GALLON / (raf * dc_wh_per_mi)
    if raf is not None:
        ac_wh_per_mi = raf * two_cycle_dc / factor  # §B.1
        results |= {
            "two_cycle_ac_wh_per_mi": raf * two_cycle_dc,
            "five_cycle_ac_wh_per_mi": ac_wh_per_mi,
            "five_cycle_ac_mi_per_kwh": 1000 / ac_wh_per_mi,
            "five_cycle_mpge": WH_PER_GALLON / ac_wh_per_mi,
        }
    return results | label_results(results, factor)


def _two_cycle_dc_wh_per_mi(bags: Mapping[str, Phase], settings: Settings) -> dict[str, float]:
    if settings.city_dc_wh_per_mi is not None and settings.highway_dc_wh_per_mi is not None:
        return {"city": settings.city_dc_wh_per_mi, "highway": settings.highway_dc_wh_per_mi}
    cold_start = joined([bags["FTP1"], bags["FTP2"]]).dc_wh_per_mi
    hot_start = joined([bags["FTP3"], bags.get("FTP4", bags["FTP2"])]).dc_wh_per_mi
    return {
        "city": _COLD_START_SHARE * cold_start + (1 - _COLD_START_SHARE) * hot_start,
        "highway": bags["HFEDS"].dc_wh_per_mi,
    }


def _check_bags(driven: Mapping[str, Phase]) -> Check:
    """It also catches a current sensor that is reversed or dead."""
    lacking = [name for name in REQUIRED_BAGS if name not in driven]
    lacking += [name for name, bag in driven.items() if bag.dc_wh <= 0]
    measured = f"not {', '.join(lacking)}" if lacking else "all"
    limit = "every bag has distance and discharge energy"
    return Check("bags", "SAE J1634 §B.3", not lacking, measured if driven else None, limit)


def _check_allocations(settings: Settings, allocations: Mapping[str, Allocation]) -> list[Check]:
    """Less energy in than out means that a charge was not from empty to full, or not metered."""
    clause, unit = "SAE J1634 §B.2.6", "AC Wh per DC Wh"
    needs = {"room": "", "sc03": " (sc03_recharge_ac_wh)", "cold": " (cold_recharge_ac_wh)"}
    owed = {
        "room": settings.recharge_ac_wh is not None,
        "sc03": settings.conditions_for_sc03 or settings.sc03_recharge_ac_wh is not None,
        "cold": settings.conditions_for_cold or settings.cold_recharge_ac_wh is not None,
    }
    checks = [_check_cold_ube(allocations["cold"])] if settings.conditions_for_cold else []
    for test, allocation in allocations.items():
        if owed[test]:
            check = check_between(
                f"{test}-recharge-allocation", clause, allocation.factor, unit, least=1
            )
            if allocation.recharge_ac_wh is None:
                check = replace(check, limit=check.limit + needs[test])
            checks.append(check)
    return checks


def _check_cold_ube(allocation: Allocation) -> Check:
    limit = (
        f"measured (cold_ube_wh), unless the battery (cold_battery_c) starts above "
        f"{carry_over.WARM_BATTERY_C} °C, or above {carry_over.COLD_BATTERY_C} °C with "
        "Equation B1 met (cold_ube_shown_wh)"
    )
    ube_wh = allocation.ube_wh
    return Check("cold-ube", "SAE J1634 §B.2.1", ube_wh is not None, ube_wh, limit)
