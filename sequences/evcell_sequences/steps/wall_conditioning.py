"""Warming or cooling a vehicle from the wall, metered, just before it is driven."""

import asyncio
from dataclasses import dataclass
from functools import partial

from evcell_drivers.inputs import Model
from evcell_drivers.roles import Role
from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Span
from evcell_sequences.run import Prompt, Reading, Run
from evcell_sequences.steps.charge import ENERGY, require_meter_unbroken


@dataclass
class _Kept:
    first: Reading | None = None  # the meter, before the vehicle could draw
    last: Reading | None = None
    start_s: float | None = None
    end_s: float | None = None


class WallConditioning:
    def __init__(self, run: Run[Model], duration_s: float, prefix: str) -> None:
        self._run = run
        self._duration_s = duration_s
        self._prefix = prefix
        self.progress = run.keep(f"{prefix}wall-conditioning", _Kept)

    @property
    def span(self) -> Span | None:
        """While the vehicle was plugged in."""
        start_s, end_s = self.progress.start_s, self.progress.end_s
        return None if start_s is None or end_s is None else Span(start_s, end_s)

    def states(self) -> list[State]:
        metered = partial(State, needs=(Role.AC_METER,), restart=Restart.GOES_ON)
        return [
            metered(f"{self._prefix}start-conditioning", "Plugging in on the dyno", self._start),
            metered(
                f"{self._prefix}conditioning",
                "Thermal conditioning",
                self._condition,
                expected_s=lambda: self._duration_s,
            ),
        ]

    async def _start(self) -> None:
        run, progress = self._run, self.progress
        progress.first = progress.first or (await run.read(ENERGY))[0]
        text = (
            "Connect the vehicle to the metered AC charger, and start its thermal conditioning as "
            "you answer. Do not switch it on. Leave it closed and empty."
        )
        await run.ask(Prompt("start-conditioning", text))
        progress.start_s = run.now_s

    async def _condition(self) -> None:
        run, progress = self._run, self.progress
        assert progress.start_s is not None
        assert progress.first is not None
        if progress.end_s is None:  # else the daemon stopped just after the answer
            await run.side.set_outlet(True)
            await asyncio.sleep(progress.start_s + self._duration_s - run.now_s)
            text = "Unplug the vehicle as you answer. Get in quickly: the drive follows at once."
            await run.ask(Prompt("end-conditioning", text))
            progress.end_s = run.now_s
        (last,) = await run.read(ENERGY)
        require_meter_unbroken(progress.first, last)
        progress.last = last
        await run.side.set_outlet(False)
