"""The results of a conditioning, and holding them against its samples."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from evcell_sequences.findings import Check
from evcell_sequences.phev.conditioning import Progress
from evcell_sequences.phev.gauge import SOURCE_ROLES
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.phev.plan import Plan
from evcell_sequences.recompute import Samples, check_derived, check_reading
from evcell_sequences.units import S_PER_H

_BETWEEN_ROWS_PERCENT = 0.1


def results_of(
    params: PhevParams, plan: Plan | None, progress: Progress, soc_source: str
) -> dict[str, Any]:
    results: dict[str, Any] = {
        "soc_source": soc_source,
        "target_soc_percent": params.target_percent,
    }
    if plan and plan.needed:
        results |= {"method": plan.method, "automation": plan.automation, "method_reason": plan.why}
        if plan.method == "hvac":
            results["hvac_mode"] = params.hvac_mode
    first, last, from_s, to_s = progress.first, progress.last, progress.from_s, progress.to_s
    if first is None or last is None or from_s is None or to_s is None:
        return results
    results |= {"initial_soc_percent": first.value, "final_soc_percent": last.value}
    if (dashboard_percent := params.on_dashboard(last.value)) is not None:
        results["final_dashboard_percent"] = dashboard_percent
    return results | {
        "duration_h": (to_s - from_s) / S_PER_H,
        "conditioned_from_s": from_s,
        "conditioned_to_s": to_s,
        "final_read_s": last.time_s,
        "trims": progress.trims,
        "table": [asdict(row) for row in progress.table.rows],
    }


def recompute_results(results: Mapping[str, Any], samples: Samples) -> list[Check]:
    if "final_soc_percent" not in results:
        return []
    took_h = (results["conditioned_to_s"] - results["conditioned_from_s"]) / S_PER_H
    checks = [check_derived("duration_h", results["duration_h"], took_h)]
    if role := SOURCE_ROLES.get(results["soc_source"]):  # an operator's entries are no samples
        series, stored = samples.series(f"{role}.soc_percent"), results["final_soc_percent"]
        checks.append(
            check_reading(
                "final_soc_percent", stored, series, results["final_read_s"], _BETWEEN_ROWS_PERCENT
            )
        )
    return checks
