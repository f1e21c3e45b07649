"""One day of the single-cycle test: pairs of one schedule until the battery is empty (§7)."""

from typing import Any

from evcell_sequences.findings import Findings
from evcell_sequences.j1634.dyno_params import SctParams
from evcell_sequences.j1634.full_depletion import FullDepletionTest
from evcell_sequences.j1634.multi_cycle import Row
from evcell_sequences.j1634.plans import sct_legs
from evcell_sequences.j1634.presentations import SCT
from evcell_sequences.j1634.single_cycle import single_cycle_results
from evcell_sequences.steps.legs import Leg, Loop


class Sct(FullDepletionTest[SctParams]):
    title = "Single-cycle range and energy consumption test"
    params_type = SctParams
    presentation = SCT
    soaks_clause = "§7.2.3"

    def legs(self) -> list[Leg | Loop]:
        return sct_legs(self.run.params)

    def range_results(self, rows: list[Row], ube_wh: float, ac_wh: float | None) -> dict[str, Any]:
        return single_cycle_results(self.run.params.model_dump(), rows, ube_wh, ac_wh)

    def findings(self) -> Findings:
        findings = super().findings()
        findings.results["cycle"] = self.run.params.cycle
        return findings
