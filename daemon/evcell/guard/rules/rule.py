"""What a rule is, and the stages in which one may apply."""

from collections.abc import Callable
from dataclasses import dataclass

from evcell.guard.situation import Situation, Stage
from evcell_drivers.roles import Reason

ALWAYS = frozenset(Stage)
POWER = frozenset({Stage.POWER})
ENERGISED = POWER | {Stage.VOLTAGE}
CLOSED = ENERGISED | {Stage.CLOSED}
DEAD = frozenset({Stage.SAFE, Stage.CLOSING, Stage.CLOSED})

INTERRUPTIONS = DIED, STALLED = "daemon-died", "daemon-stalled"


@dataclass(frozen=True)
class Rule:
    code: str
    stages: frozenset[Stage]
    broken: Callable[[Situation], bool]
    message: str
    hold_s: float = 0.0
    urgent: bool = False

    def reason(self, situation: Situation) -> Reason:
        return Reason(self.code, self.message.format(s=situation))
