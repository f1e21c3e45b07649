"""A metered AC charge, and the soak that goes with it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from evcell_drivers.inputs import Model
from evcell_drivers.roles import Role
from evcell_sequences.engine import State
from evcell_sequences.findings import Span
from evcell_sequences.run import Halt, Prompt, Reading, Run
from evcell_sequences.units import S_PER_H

_ENERGY = "ac_meter.energy_wh"
_POWER = "ac_meter.power_w"
_QUIET_FOR_S = 600.0  # chargers pause, for cell balancing or cooling
# A vehicle that idles above the limit would never be done, so a long trickle ends the wait too.
_TRICKLE_SHARE, _TRICKLE_FOR_S = 0.25, 2 * S_PER_H


@dataclass(frozen=True)
class ChargeRules:
    min_soak_s: float
    max_soak_s: float | None  # to be full in
    complete_below_w: float
    meter_until_unplugged: bool  # for energy spent on conditioning while the vehicle waits


class Charge:
    def __init__(
        self,
        run: Run[Model],
        rules: ChargeRules,
        *,
        deadline_text: Callable[[], str],
        prefix: str = "",
    ) -> None:
        self._run = run
        self._rules = rules
        self._deadline_text = deadline_text
        self._prefix = prefix
        self._start_wh = self._peak_w = 0.0
        self._last_metered = Reading(0.0, 0.0)
        self.start_s: float | None = None
        self.full_s: float | None = None  # when the vehicle last stopped drawing power
        self.unplugged_s: float | None = None
        self.outlet_voltage_v: float | None = None

    @property
    def metered(self) -> Span | None:
        """Known once the operator has seen the vehicle show a full charge."""
        if self.start_s is None or self.unplugged_s is None:
            return None
        return Span(self.start_s, self._last_metered.time_s)

    @property
    def ac_wh(self) -> float | None:
        return self._last_metered.value - self._start_wh if self.metered else None

    def states(self) -> list[State]:
        prefix, needs = self._prefix, (Role.AC_METER,)
        return [
            State(f"{prefix}plug-in-ac", "Putting on charge", self._plug_in, resumable=True),
            State(
                f"{prefix}charge",
                "Charging and soaking",
                self._soak,
                needs=needs,
                resumable=True,
                expected_s=lambda: self._rules.min_soak_s,
            ),
            State(
                f"{prefix}unplug-ac",
                "Taking off charge",
                self._unplug,
                (f"{prefix}charge",),
                needs=needs,
                resumable=True,
            ),
        ]

    async def _plug_in(self) -> None:
        # The meter is read first, since a vehicle may start to charge before the answer comes.
        (meter,) = await self._run.read(_ENERGY)
        self._start_wh = meter.value
        text = "Connect the vehicle to the metered AC charger. Push or tow it; do not drive it."
        await self._run.ask(Prompt("plug-in-ac", f"{text} {self._deadline_text()}"))
        await self._run.set_outlet(True)
        self.start_s = self._run.now_s
        self.outlet_voltage_v = (await self._run.read("ac_meter.voltage_v"))[0].value

    async def _soak(self) -> None:
        run, rules = self._run, self._rules
        assert self.start_s is not None
        entered_s = drawn_s = drawn_hard_s = run.now_s
        while run.now_s < self.start_s + rules.min_soak_s or (
            run.now_s < drawn_s + _QUIET_FOR_S and run.now_s < drawn_hard_s + _TRICKLE_FOR_S
        ):
            await run.changed()
            power_w = run.value(_POWER)
            self._peak_w = max(self._peak_w, power_w or 0)
            if power_w is None or power_w >= rules.complete_below_w:
                drawn_s = run.now_s
            if power_w is None or power_w >= _TRICKLE_SHARE * self._peak_w:
                drawn_hard_s = run.now_s
            if self._peak_w < rules.complete_below_w and run.now_s > entered_s + _QUIET_FOR_S / 2:
                run.alert("not-charging", "The vehicle draws no AC power. Check the charger.")
            if rules.max_soak_s is not None and drawn_s > self.start_s + rules.max_soak_s:
                hours = rules.max_soak_s / S_PER_H
                message = f"The vehicle was still charging after {hours:g} h, the longest soak."
                raise Halt("soak-too-long", message)
        self.full_s = drawn_s
        (self._last_metered,) = await self._run.read(_ENERGY)

    async def _meter_while_drawing(self) -> None:
        """The operator may be hours away, and a charge that had paused may go on meanwhile."""
        run, was_drawing = self._run, False
        while True:
            await run.changed()
            drawing = (run.value(_POWER) or 0) >= self._rules.complete_below_w
            if (drawing or was_drawing) and (meter := run.latest(_ENERGY)):
                self._last_metered, self.full_s = meter, meter.time_s
                message = "The vehicle drew AC power after its charge seemed over. That is counted."
                run.alert("charge-went-on", message)
            was_drawing = drawing

    async def _unplug(self) -> str | None:
        text = "If the vehicle shows a full charge, unplug it as you answer."
        if self._rules.max_soak_s is not None and self.start_s is not None:
            left_h = (self.start_s + self._rules.max_soak_s - self._run.now_s) / S_PER_H
            text += f" The soak may last {left_h:.1f} h more."
        metering = asyncio.create_task(self._meter_while_drawing())
        try:
            answer = await self._run.ask(Prompt("unplug-ac", text, ("full", "keep-charging")))
        finally:
            metering.cancel()
        if answer != "full":
            return f"{self._prefix}charge"
        self.unplugged_s = self._run.now_s
        if self._rules.meter_until_unplugged:
            (self._last_metered,) = await self._run.read(_ENERGY)
        await self._run.set_outlet(False)
        return None
