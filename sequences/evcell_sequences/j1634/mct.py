"""The multi-cycle test (§8)."""

from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Findings
from evcell_sequences.j1634.dyno_params import MctParams
from evcell_sequences.j1634.full_depletion import FullDepletionTest
from evcell_sequences.j1634.mid_test import final_segment_percent, mid_test_mi
from evcell_sequences.j1634.multi_cycle import (
    LONGEST_FINAL_PERCENT,
    check_final_segment,
    segment_results,
)
from evcell_sequences.j1634.plans import mct_legs, sub_phases_s
from evcell_sequences.j1634.presentations import MCT
from evcell_sequences.j1634.review import ask_for_corrections
from evcell_sequences.run import Prompt
from evcell_sequences.steps.legs import Leg, Loop
from evcell_sequences.units import say_duration

_CORRECTABLE = (
    *("mid_test_mi", "mid_test_method", "reserve_percent", "ube_estimated_wh", "recharge_dc_wh"),
    *("csc_wh_per_mi", "udds_wh", "hfeds_wh"),
    *(f"{cycle}_range_estimated_mi" for cycle in ("city", "highway", "csc")),
)


class Mct(FullDepletionTest[MctParams]):
    title = "Multi-cycle range and energy consumption test"
    params_type = MctParams
    presentation = MCT
    soaks_clause = "§8.3.4"

    def legs(self) -> list[Leg | Loop]:
        return mct_legs(lambda: self.run.params)

    def procedure(self) -> list[State]:
        review = State(
            "review", "Reviewing the plan", self._review, ("review",), restart=Restart.GOES_ON
        )
        return [review, *super().procedure()]

    async def _review(self) -> str | None:
        run, params = self.run, self.run.params
        distance_mi = mid_test_mi(params, {})
        final_percent = final_segment_percent(params, distance_mi)
        text = _describe(params, distance_mi)
        if warning := _warning(final_percent):
            run.alert("final-segment-predicted-to-fail", warning)
            text += f" WARNING: {warning}"
        plan = {"mid_test_mi": distance_mi, "final_segment_predicted_percent": final_percent}
        if await run.ask(Prompt("review", text, ("accept", "decline"), plan)) == "accept":
            return None
        await ask_for_corrections(run, _CORRECTABLE)
        return "review"

    def findings(self) -> Findings:
        findings, dyno = super().findings(), self.dyno
        emptied = dyno.check_ending().passed
        findings.checks.append(check_final_segment(dyno.rows if emptied else None))
        if emptied:
            findings.results |= segment_results(dyno.rows)
        return findings


def _describe(params: MctParams, distance_mi: float) -> str:
    durations_s = sub_phases_s(params, distance_mi)
    text = "The mid-test segment is left out, since the battery is too small to need it."
    if durations_s:
        text = (
            f"The mid-test segment is {distance_mi:.1f} mi at {params.csc_mph:g} mph, in "
            f"{len(durations_s)} × {say_duration(durations_s[0])}."
        )
    if params.measures_for_mid_test:
        text += " That is an estimate until HFEDS1 and UDDS2 have been measured."
    return text


def _warning(final_percent: float | None) -> str | None:
    if final_percent is None or 0 < final_percent <= LONGEST_FINAL_PERCENT:
        return None
    if final_percent <= 0:
        return (
            "By the estimates, the battery runs out before the final segment. Lower mid_test_mi; "
            "or if the range is under 60 mi, run the sct."
        )
    return (
        f"By the estimates, the final segment is {final_percent:.0f} % of the distance, and more "
        f"than {LONGEST_FINAL_PERCENT} % fails (§8.3.3). "
        "Lower reserve_percent, or raise mid_test_mi."
    )
