"""What a run found: its checks and results. The verdict follows from the checks alone."""

from dataclasses import dataclass, field
from typing import Any

from evcell_drivers.roles import Reason


@dataclass(frozen=True)
class Check:
    """`measured` is None until the check has been made, and such a check has not passed."""

    id: str
    clause: str
    passed: bool
    measured: float | str | None
    limit: str


def check_between(
    id: str,
    clause: str,
    measured: float | None,
    unit: str,
    *,
    least: float | None = None,
    most: float | None = None,
) -> Check:
    """Check against inclusive limits."""
    if least is not None and most is not None:
        limit = f"{least:g} to {most:g} {unit}"
    else:
        limit = f"at most {most:g} {unit}" if least is None else f"at least {least:g} {unit}"
    passed = (
        measured is not None
        and (least is None or measured >= least)
        and (most is None or measured <= most)
    )
    return Check(id, clause, passed, measured, limit)


def check_confirmed(id: str, clause: str, answer: str | None) -> Check:
    """For what only an operator can know."""
    return Check(id, clause, answer == "confirm", answer, "confirm")


@dataclass(frozen=True)
class Span:
    """A stretch of the run, in seconds from its start."""

    start_s: float
    end_s: float

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True)
class Outage(Span):
    """While the daemon was away or stood still, so that nothing was watched."""

    by_wall_clock: bool = False  # across a reboot, so its length may be wrong


@dataclass
class Findings:
    checks: list[Check] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)  # JSON values, with units in the names
    energy_spans: list[Span] = field(default_factory=list)  # what the battery energy covers
    reason: Reason | None = None  # a better word on a failure than the name of a check
