"""Checks that a table's figures can be what their headers say. A live run has no need of them."""

from collections.abc import Sequence

from pydantic import Field

from evcell.analysis.kind import Analysed
from evcell.analysis.phase_table import Row
from evcell_drivers.inputs import Model
from evcell_drivers.roles import Reason
from evcell_sequences.findings import check_between
from evcell_sequences.units import M_PER_MI

_CLAUSE = "Plausibility"
_LEAST_WH_PER_MI, _MOST_WH_PER_MI = 10, 10_000  # from a moped's to a laden truck's, with room


class Tolerant(Model):
    distance_tolerance_percent: float = Field(
        5, gt=0, le=100, description="How far a phase's distance may lie from its schedule's"
    )


def plausibility(phases: Sequence[tuple[str, Row, float]], settings: Tolerant) -> Analysed:
    """Each phase has a name, its row, and the miles of its schedule."""
    name, row, planned_mi = max(phases, key=lambda each: abs(each[1]["distance_mi"] / each[2] - 1))
    ratio, most = row["distance_mi"] / planned_mi, settings.distance_tolerance_percent
    distance = check_between(
        "phase-distance", _CLAUSE, 100 * abs(ratio - 1), "% from the schedule's", most=most
    )
    found = Analysed([distance])
    if not distance.passed:
        mixed_up = any(abs(ratio * k - 1) < 0.05 for k in (M_PER_MI / 1000, 1000 / M_PER_MI))
        hint = " Are kilometres given as miles, or miles as kilometres?" if mixed_up else ""
        found.reason = Reason(
            "implausible-distance",
            f"{name} is {row['distance_mi']:,.3f} mi, and its schedule {planned_mi:.3f} mi.{hint}",
        )
    used = [(abs(r["dc_wh"]) / r["distance_mi"], n) for n, r, _ in phases if r["distance_mi"] > 0]
    if used:
        wh_per_mi, name = min(used) if min(used)[0] < _LEAST_WH_PER_MI else max(used)
        limits = {"least": _LEAST_WH_PER_MI, "most": _MOST_WH_PER_MI}
        found.checks.append(check_between("consumption", _CLAUSE, wh_per_mi, "Wh/mi", **limits))
        if not found.checks[-1].passed and not found.reason:
            message = f"{name} uses {wh_per_mi:,.4g} Wh/mi. Are Wh and kWh mixed up?"
            found.reason = Reason("implausible-energy", message)
    return found
