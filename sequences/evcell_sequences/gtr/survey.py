"""Whether the vehicle may be tested: the survey of Annex 1, or the run-in for certification."""

from collections.abc import Callable
from dataclasses import dataclass

from evcell_drivers.roles import Reason
from evcell_sequences.engine import END, Restart, State
from evcell_sequences.findings import Check, Findings, check_confirmed
from evcell_sequences.gtr.params import CampaignParams
from evcell_sequences.gtr.survey_criteria import EXCLUSIONS
from evcell_sequences.run import Prompt, Run

_CLAUSE = "UN GTR Annex 1"
_MONTH_DAYS = 30
_CHOICES = ("confirm", "reject")
_ENGAGED = "all its traction batteries are engaged"
_RUN_IN = (
    "Confirm that the vehicle is in good order, that it has been run in for 300 km or one full "
    f"charge, whichever is longer, and that {_ENGAGED}."
)


@dataclass
class _Kept:
    answer: str | None = None
    conditioned: str | None = None  # the answer, if the vehicle came after standing idle


class Survey:
    def __init__(self, run: Run[CampaignParams], idle_days: Callable[[], float | None]) -> None:
        self._run = run
        self._idle_days = idle_days  # item 4 of Annex 2
        self._in_service = run.params.purpose == "in-service"
        self._kept = run.keep("survey", _Kept)

    def state(self) -> State:
        return State("survey", "Surveying the vehicle", self._ask, (END,), restart=Restart.GOES_ON)

    def conditioning_state(self) -> State:
        """It follows the reading of Annex 2."""
        return State(
            "recent-charge",
            "Asking about the last charge",
            self._ask_whether_conditioned,
            (END,),
            restart=Restart.GOES_ON,
            wanted=lambda: self._stood_idle,
        )

    def findings(self) -> Findings:
        kept, params = self._kept, self._run.params
        if not self._in_service:
            return Findings([check_confirmed("run-in", params.clause("2.2"), kept.answer)])
        found = params.survey_exclusions
        answer = ", ".join(found) or kept.answer
        findings = Findings([check_confirmed("survey", _CLAUSE, answer)])
        if self._stood_idle:
            findings.checks.append(check_confirmed("recent-charge", _CLAUSE, kept.conditioned))
        elif (days := self._idle_days()) is not None:
            limit = f"at most {_MONTH_DAYS} days, or conditioned since"
            findings.checks.append(Check("recent-charge", _CLAUSE, True, days, limit))
        if found or kept.answer == "reject":
            why = "; ".join(EXCLUSIONS[each] for each in found) or "the operator rejected it"
            findings.reason = Reason("vehicle-excluded", f"The vehicle cannot be tested: {why}.")
        return findings

    @property
    def conditioned(self) -> bool:
        return self._kept.conditioned == "confirm"

    @property
    def _stood_idle(self) -> bool:
        return self.conditioned or (self._in_service and (self._idle_days() or 0) > _MONTH_DAYS)

    async def _ask(self) -> str | None:
        run = self._run
        if not self._in_service:
            self._kept.answer = await run.ask(Prompt("run-in", _RUN_IN, _CHOICES))
        elif not run.params.survey_exclusions:
            text = (
                f"Confirm that the survey of Annex 1 is on file, that {_ENGAGED}, and that none "
                f"of this is true of the vehicle: {'; '.join(EXCLUSIONS.values())}."
            )
            prompt = Prompt("survey", text, _CHOICES, editable=("survey_exclusions",))
            self._kept.answer = await run.ask(prompt)
        return None if self.findings().checks[0].passed else END

    async def _ask_whether_conditioned(self) -> str | None:
        text = (
            f"The battery has had no charge of over 50 points for {self._idle_days():g} days. "
            "Confirm that it has since been discharged by at least half, and then fully charged."
        )
        self._kept.conditioned = await self._run.ask(Prompt("recent-charge", text, _CHOICES))
        return None if self.conditioned else END
