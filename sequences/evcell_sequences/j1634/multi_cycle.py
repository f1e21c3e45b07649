"""What the three multi-cycle tests find from their phase totals, live or from a lab's table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from evcell_sequences.findings import Check, check_between
from evcell_sequences.j1634.arithmetic import Phase, range_results
from evcell_sequences.j1634.label import label_results

Rules = Literal["j1634-2021", "40-cfr-600"]

# As in a result's `phases`: `phase`, `kind` (phase, pause or soak), `distance_mi` and `dc_wh`.
Row = Mapping[str, Any]

WEIGHTED_PHASES = ("UDDS1", "UDDS2", "UDDS3", "UDDS4", "HFEDS1", "HFEDS2")
MID_SEGMENT, FINAL_SEGMENT = "CSC_M", "CSC_E"  # their sub-phases are CSC_M1, CSC_M2 and so on
LONGEST_FINAL_PERCENT = 20


def counts(kind: str, rules: str) -> bool:
    """Whether the energy of such a leg is part of the UBE (§3.18; 40 CFR 600.116-12(a))."""
    return kind != "soak" or rules == "j1634-2021"


def dyno_wh(rows: Iterable[Row], rules: str) -> float:
    """Equation 3."""
    return sum(row["dc_wh"] for row in rows if counts(row["kind"], rules))


def multi_cycle_results(
    rows: Iterable[Row], ube_wh: float, recharge_ac_wh: float | None
) -> dict[str, float]:
    """Ranges, consumptions and label values. None, unless each weighted phase was really driven."""
    phases = {row["phase"]: Phase(row["distance_mi"], row["dc_wh"]) for row in rows}
    weighted = [phases.get(name) for name in WEIGHTED_PHASES]
    if not all(phase and phase.distance_mi > 0 and phase.dc_wh > 0 for phase in weighted):
        return {}
    results = range_results(phases, ube_wh, recharge_ac_wh or None)
    return results | label_results(results)


def segment_mi(rows: Iterable[Row], segment: str) -> float:
    return sum(row["distance_mi"] for row in rows if row["phase"].startswith(segment))


def segment_results(rows: Sequence[Row]) -> dict[str, float]:
    return {
        "mid_segment_mi": segment_mi(rows, MID_SEGMENT),
        "final_segment_mi": segment_mi(rows, FINAL_SEGMENT),
    }


def check_final_segment(rows: Sequence[Row] | None) -> Check:
    """The MCT's last phases must have been driven on a pack that was nearly empty."""
    total_mi = sum(row["distance_mi"] for row in rows or ())
    percent = 100 * segment_mi(rows, FINAL_SEGMENT) / total_mi if rows and total_mi > 0 else None
    unit, most = "% of the distance", LONGEST_FINAL_PERCENT
    return check_between("final-segment", "SAE J1634 §8.3.3", percent, unit, most=most)


def check_phase_energy(rows: Iterable[Row]) -> Check:
    """It catches a current sensor that is reversed or dead."""
    least_wh = min((row["dc_wh"] for row in rows if row["kind"] == "phase"), default=None)
    return check_between("phase-energy", "SAE J1634 §3.17", least_wh, "Wh", least=1)


def check_recharge_allocation(factor: float | None) -> Check:
    """Less energy in than came out means that the charge was not full, or not all metered."""
    return check_between(
        "recharge-allocation", "SAE J1634 §3.24", factor, "AC Wh per DC Wh", least=1
    )
