"""What the single-cycle test finds from its phase totals (§7.3, §7.4)."""

from collections.abc import Iterable, Mapping
from typing import Any

from evcell_sequences.j1634.arithmetic import WH_PER_GALLON
from evcell_sequences.j1634.label import label_results
from evcell_sequences.j1634.multi_cycle import Row


def single_cycle_results(
    params: Mapping[str, Any], rows: Iterable[Row], ube_wh: float, recharge_ac_wh: float | None
) -> dict[str, float]:
    """The label values need the other day's results, which come in `params`."""
    cycle, other = ("city", "highway") if params["cycle"] == "city" else ("highway", "city")
    range_mi = sum(row["distance_mi"] for row in rows)  # Equation 15
    if range_mi <= 0 or ube_wh <= 0:
        return {}
    results = {
        "ube_wh": ube_wh,
        f"{cycle}_range_mi": range_mi,
        f"{cycle}_dc_wh_per_mi": ube_wh / range_mi,  # Equation 10
    }
    if recharge_ac_wh:
        results |= {
            f"{cycle}_ac_wh_per_mi": recharge_ac_wh / range_mi,  # Equation 18
            f"{cycle}_mpge": WH_PER_GALLON * range_mi / recharge_ac_wh,
            "recharge_allocation_factor": recharge_ac_wh / ube_wh,
        }
    others = {f"{other}_{key}": params[f"other_cycle_{key}"] for key in ("range_mi", "mpge")}
    return results | label_results(results | others)
