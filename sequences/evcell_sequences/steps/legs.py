"""What a drive is made of, as planned and as driven."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from evcell_drivers.roles import Reason
from evcell_sequences.findings import Span
from evcell_sequences.j2951 import Ratings
from evcell_sequences.schedules import Schedule
from evcell_sequences.tolerance import Excursion


class LegKind(StrEnum):
    PHASE = "phase"
    PAUSE = "pause"  # key on
    SOAK = "soak"  # key off


@dataclass(frozen=True)
class Leg:
    name: str
    kind: LegKind
    duration_s: float
    schedule: Schedule | None = None
    longest_s: float | None = None  # of a soak, which an operator ends
    in_state: str | None = None  # otherwise its name gives the state
    final: bool = False  # the battery is meant to run out in a phase like this
    # Asked with each reading. Once it is true, the next leg takes over with no stop between.
    until: Callable[[], bool] | None = field(default=None, compare=False)

    @classmethod
    def phase(
        cls, name: str, schedule: Schedule, in_state: str | None = None, *, final: bool = False
    ) -> "Leg":
        return cls(name, LegKind.PHASE, schedule.duration_s, schedule, None, in_state, final)

    @property
    def state(self) -> str:
        return self.in_state or self.name.lower()


@dataclass(frozen=True)
class Totals:
    name: str
    span: Span
    distance_m: float
    dc_wh: float
    dc_ah: float


@dataclass(frozen=True)
class DrivenLeg:
    kind: LegKind
    totals: Totals
    bags: tuple[Totals, ...] = ()
    excursions: tuple[Excursion, ...] = ()
    bus_apart_percent: float | None = None  # the analyzer's energy from the vehicle's own
    excused: tuple[Excursion, ...] = ()  # further excursions, which were not the driver's doing
    trace: str | None = None  # what the driver was shown
    ratings: Ratings | None = None


@dataclass(frozen=True)
class DriveEnding:
    """Why a drive was stopped before its plan ran out."""

    reason: Reason
    phase: str
    in_final_phase: bool
    time_s: float
    soc_percent: float | None
    braking_s: float


@dataclass(frozen=True)
class Loop:
    """Legs that take turns in a few states, because their number is not known beforehand."""

    outline: Sequence[Leg]  # one for each of those states
    # Given all that has been driven. It may be endless, and must not revise what is behind it.
    legs: Callable[[Sequence[DrivenLeg]], Iterable[Leg]]
    expected_s: float | None = None  # of an endless one


class Plan:
    """Legs and loops, in order. A pause or soak of no length is left out."""

    def __init__(self, parts: Iterable[Leg | Loop]) -> None:
        self._parts = list(parts)
        self.fixed = _lasting(part for part in self._parts if isinstance(part, Leg))
        self.outline = _lasting(
            leg
            for part in self._parts
            for leg in (part.outline if isinstance(part, Loop) else [part])
        )

    def legs(self, driven: Sequence[DrivenLeg]) -> Iterator[Leg]:
        for part in self._parts:
            yield from (leg for leg in _legs_of(part, driven) if leg.duration_s > 0)

    def expected_s(self, driven: Sequence[DrivenLeg]) -> float:
        """From the first key-on."""
        return sum(
            part.expected_s
            if isinstance(part, Loop) and part.expected_s is not None
            else sum(leg.duration_s for leg in _legs_of(part, driven))
            for part in self._parts
        )


def _legs_of(part: Leg | Loop, driven: Sequence[DrivenLeg]) -> Iterable[Leg]:
    return part.legs(driven) if isinstance(part, Loop) else [part]


def _lasting(legs: Iterable[Leg]) -> list[Leg]:
    return [leg for leg in legs if leg.duration_s > 0]
