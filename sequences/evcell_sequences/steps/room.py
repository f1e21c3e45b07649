"""The room's temperature, which must hold throughout a run: while the daemon was away too."""

from dataclasses import asdict, dataclass

from evcell_drivers.inputs import Model
from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Check, Span, check_between, check_confirmed
from evcell_sequences.run import Prompt, Run
from evcell_sequences.units import S_PER_H

AMBIENT = "ambient.temperature_c"

# A room that is in range before and after so short a time is taken to have stayed there.
_LONGEST_UNWATCHED_S = 900.0


@dataclass
class _Kept:
    answer: str | None = None


class Room:
    def __init__(self, run: Run[Model], range_c: tuple[float, float], clause: str) -> None:
        self._run = run
        self._range_c = range_c
        self._clause = clause
        self._kept = run.keep("room", _Kept)

    def states(self) -> list[State]:
        """It belongs at the end of a run, where waiting for the answer delays nothing."""
        return [
            State(
                "room-record",
                "Accounting for an outage",
                self._ask,
                restart=Restart.GOES_ON,
                wanted=lambda: bool(self._long_outages),
            )
        ]

    def checks(self) -> list[Check]:
        lowest_c, highest_c = self._run.extremes(AMBIENT) or (None, None)
        clause, (least_c, most_c) = self._clause, self._range_c
        checks = [
            check_between("ambient-lowest", clause, lowest_c, "°C", least=least_c),
            check_between("ambient-highest", clause, highest_c, "°C", most=most_c),
        ]
        if self._long_outages:
            checks.append(check_confirmed("ambient-in-outage", clause, self._kept.answer))
        return checks

    @property
    def _long_outages(self) -> list[Span]:
        return [span for span in self._run.outages if span.duration_s > _LONGEST_UNWATCHED_S]

    async def _ask(self) -> None:
        outages, (least_c, most_c) = self._long_outages, self._range_c
        times = " and ".join(
            f"from {span.start_s / S_PER_H:.2f} to {span.end_s / S_PER_H:.2f} h" for span in outages
        )
        text = (
            f"The room was not watched {times} after the start of this run. Confirm only if "
            f"another record shows that it stayed within {least_c:g} to {most_c:g} °C."
        )
        details = {"outages": [asdict(span) for span in outages]}
        prompt = Prompt("room-record", text, ("confirm", "reject"), details)
        self._kept.answer = await self._run.ask(prompt)
