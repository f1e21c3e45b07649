"""What comes before the charge of a test (§7.2.1, §9.3.1)."""

from dataclasses import dataclass

from evcell_drivers.inputs import Model
from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Check, check_between
from evcell_sequences.run import Prompt, Run
from evcell_sequences.steps.battery import BUS_SOC

_LEAST_SOC_PERCENT = 50
_SAME_DEPTH_PERCENT = 1.0

Depth = tuple[str, float | None]  # what ended a discharge, and the state of charge at that time


@dataclass
class Determined:
    determined_s: float | None = None
    determination_soc_percent: float | None = None


class Determination:
    def __init__(self, run: Run[Model], kept: Determined, *, conditioned: bool) -> None:
        self._run = run
        self._kept = kept
        self._conditioned = conditioned

    def states(self) -> list[State]:
        title = "Dynamometer determination"
        return [State("determination", title, self._determine, restart=Restart.GOES_ON)]

    async def _determine(self) -> None:
        text = "Carry out the dynamometer determination of 40 CFR 1066.305. Answer as it ends."
        if self._conditioned:
            text = f"Make sure that the state of charge is {_LEAST_SOC_PERCENT} % or more. {text}"
        await self._run.ask(Prompt("determination", text))
        self._kept.determined_s = self._run.now_s
        self._kept.determination_soc_percent = self._run.value(BUS_SOC)

    def checks(self, clause: str) -> list[Check]:
        soc_percent = self._kept.determination_soc_percent
        if soc_percent is None or not self._conditioned:
            return []
        least = _LEAST_SOC_PERCENT
        return [check_between("determination-soc", clause, soc_percent, "%", least=least)]


def check_same_depth(prep: Depth | None, test: Depth | None) -> Check:
    """The charge before the test stands for the UBE only if it began from as empty a pack."""
    id, clause = "prep-depth", "SAE J1634 §3.15"
    shallower = None
    if prep and test:
        (prep_code, prep_percent), (test_code, test_percent) = prep, test
        if prep_percent is None or test_percent is None:
            return Check(id, clause, prep_code == test_code, prep_code, test_code)
        shallower = prep_percent - test_percent
    return check_between(id, clause, shallower, "points of SOC", most=_SAME_DEPTH_PERCENT)
