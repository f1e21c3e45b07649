"""Turning high voltage on: each step that a sequence may ask for, and what must hold first."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from functools import partial

from evcell.guard.conditions import isolation_low, ventilation_lacking
from evcell.guard.guard import Guard
from evcell.guard.outputs import Command, command, insist
from evcell.guard.ramp import Ramp
from evcell.guard.rules import reason_of
from evcell.guard.situation import TOUCH_SAFE_V, Stage, TapStage
from evcell_drivers.roles import (
    ChargingLink,
    Flow,
    Load,
    PilotState,
    Ratings,
    Reason,
    Role,
    Supply,
)
from evcell_sequences.run import Halt

_DIGITAL_COMMUNICATION_DUTY_PERCENT = 5.0
_DUTY_TOLERANCE_PERCENT = 2.0  # a vehicle reads anything wider as an offer of AC
_STATE_F_DUTY_PERCENT = 0.0
_STATE_F_S = 4.0  # ISO 15118-3's shortest
_PRE_CHARGE_BELOW_V = 5.0  # so that no current flows into the vehicle when it closes
_TAP_CLOSES_WITHIN_V = 15.0
_READ_WITHIN_S = 3.0
_FEEDBACK_WITHIN_S = 3.0
_VOLTAGE_WITHIN_S = 5.0
_BLEED_WITHIN_S = 10.0


class Switchgear:
    """This is the `HighVoltage` that sequences see."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._outputs = guard.outputs
        self._situation = guard.situation
        self._loop = asyncio.get_running_loop()
        self._acting = False
        self._cable_passed = False
        self._ramp = Ramp()

    @property
    def steady(self) -> bool:
        """The circuit is not being switched, and the load is not being ramped."""
        return not self._acting and self._loop.time() >= self._ramp.steady_from_s

    @property
    def ratings(self) -> Ratings:
        cycler, limits = self._outputs.cycler.ratings, self._situation.limits
        return Ratings(
            min(cycler.voltage_v, limits.max_voltage_v),
            min(cycler.current_a, limits.max_current_a),
            min(cycler.power_w, limits.max_power_w),
        )

    @property
    def link_failure(self) -> Reason | None:
        return self._outputs.link.failure

    @property
    def min_isolation_ohm(self) -> float:
        return self._situation.limits.min_isolation_ohm

    def agreement_w(self, power_w: float) -> float:
        return self._situation.tolerance_w(power_w, Role.ANALYZER, Role.TRANSDUCERS)

    async def start_isolation_self_test(self) -> None:
        with self._step(Stage.SAFE):
            await command(Role.ISOLATION, self._outputs.isolation.start_self_test)

    async def close_contactors(self) -> None:
        outputs, situation = self._outputs, self._situation
        with self._step(Stage.SAFE):
            await self._guard.require_no_fault(closing=True)
            self._require(
                await outputs.confirm(
                    lambda: situation.dead and situation["cycler.output_on"] == 0,
                    _READ_WITHIN_S,
                    Role.TRANSDUCERS,
                    Role.CYCLER,
                ),
                "not-dead",
                f"The contactors may close only with the cycler off and both sides measured below "
                f"{TOUCH_SAFE_V:g} V. Check the cycler and the transducers.",
            )
            situation.stage, situation.load_stayed = Stage.CLOSING, False
            situation.full_scale_w[Role.CYCLER] = outputs.cycler.ratings.power_w
            assert self._guard.watchdogs is not None
            await self._guard.watchdogs.arm()
            await command(Role.CONTACTORS, outputs.contactors.close_contactors)
            self._require(
                await outputs.confirm(
                    lambda: situation.feedback == (1, 1), _FEEDBACK_WITHIN_S, Role.CONTACTORS
                ),
                "contactor-not-closed",
                "A junction-box contactor did not close. Check its coil supply and its feedback.",
            )
            situation.stage, self._cable_passed = Stage.CLOSED, False

    async def invite_vehicle(self, flow: Flow = Flow.DISCHARGE) -> None:
        outputs, situation = self._outputs, self._situation
        with self._step(Stage.CLOSED):
            await self._lock_plug()
            situation.invited, situation.flow = True, flow
            self._open_link(flow)
            await outputs.confirm(lambda: True, _READ_WITHIN_S, Role.VEHICLE_LINK)
            await self._raise_pilot()

    async def lock_into_tap(self) -> None:
        situation = self._situation
        with self._step(Stage.CLOSED):
            await self._lock_plug()
            situation.invited, situation.flow = True, Flow.DISCHARGE
            situation.tap = TapStage.PLUGGED

    async def close_tap(self) -> None:
        outputs, situation = self._outputs, self._situation

        def matched() -> bool:
            return abs(situation.vehicle_v - situation["hv_tap.voltage_v"]) <= _TAP_CLOSES_WITHIN_V

        with self._step(Stage.VOLTAGE):
            self._require(
                situation.tap is TapStage.PLUGGED, "out-of-order", "The plug is not in the tap."
            )
            self._require(
                await outputs.confirm(matched, _VOLTAGE_WITHIN_S, Role.TRANSDUCERS, Role.HV_TAP),
                "pre-charge-failed",
                "The cable did not reach the voltage of the vehicle's bus. Check the cycler.",
            )
            await command(Role.HV_TAP, outputs.tap.close_tap)
            self._require(
                await outputs.confirm(
                    lambda: situation["hv_tap.closed"] == 1, _FEEDBACK_WITHIN_S, Role.HV_TAP
                ),
                "tap-not-closed",
                "The tap's contactors did not close. Check their coil supply and their feedback.",
            )
            situation.tap = TapStage.CLOSED

    async def toggle_pilot(self) -> bool:
        outputs, situation = self._outputs, self._situation

        def vehicle_is_there() -> bool:
            return situation.pilot is not None and situation.pilot.shows_vehicle

        with self._step(Stage.CLOSED):
            await outputs.confirm(lambda: True, _READ_WITHIN_S, Role.PILOT, Role.TRANSDUCERS)
            if not (situation.dead and vehicle_is_there()):
                return False
            situation.invited = False  # or our own state F would count as a lost pilot
            await command(Role.VEHICLE_LINK, outputs.link.make_safe)
            state_f = partial(outputs.pilot.set_duty, _STATE_F_DUTY_PERCENT)
            # Not every board can, and that is no fault: the operator can unplug instead.
            if toggled := await insist(Role.PILOT, state_f, _FEEDBACK_WITHIN_S):
                await outputs.confirm(lambda: True, _READ_WITHIN_S, Role.PILOT)
                await asyncio.sleep(_STATE_F_S)
            await command(Role.PILOT, outputs.pilot.make_safe)
            return toggled and await outputs.confirm(
                vehicle_is_there, _FEEDBACK_WITHIN_S, Role.PILOT
            )

    async def test_cable(self, voltage_v: float) -> None:
        outputs, situation = self._outputs, self._situation
        with self._step(Stage.CLOSED):
            await self._hold_voltage(voltage_v)
            self._require(
                await outputs.confirm(
                    lambda: situation.vehicle_v > 0.9 * voltage_v or situation.vehicle_left,
                    _VOLTAGE_WITHIN_S,
                    Role.TRANSDUCERS,
                ),
                "cable-check-failed",
                f"The cable did not reach {voltage_v:.0f} V. Look for a short or an open circuit.",
            )
            await outputs.confirm(
                lambda: situation.vehicle_left, situation.limits.isolation_settle_s
            )
            self._require(
                await outputs.confirm(
                    lambda: situation.vehicle_left or self._isolation_proved,
                    _READ_WITHIN_S,
                    *(() if situation.vehicle_left else (Role.ISOLATION,)),
                ),
                "cable-check-failed",
                "The isolation monitor gave no good reading during the cable check.",
            )
            await command(Role.CYCLER, outputs.cycler.make_safe)
            self._require(
                await outputs.confirm(
                    lambda: situation.dead, _BLEED_WITHIN_S, Role.TRANSDUCERS, Role.CYCLER
                ),
                "no-bleed-down",
                "The voltage did not fall after the cable check. The bleed resistor may have "
                "failed, or the vehicle's contactors may be welded.",
            )
            situation.stage, self._cable_passed = Stage.CLOSED, not situation.vehicle_left
            if self._cable_passed and situation.tap is TapStage.UNUSED:
                outputs.link.pass_cable_check()

    async def pre_charge(self, voltage_v: float) -> None:
        with self._step(Stage.CLOSED, Stage.VOLTAGE):
            self._require(self._cable_passed, "out-of-order", "Pre-charge needs a cable check.")
            await self._hold_voltage(voltage_v - _PRE_CHARGE_BELOW_V)

    async def draw(self, load: Load, ramp_w_per_s: float) -> None:
        before = self._situation.load
        if not self._may_step(Flow.DISCHARGE, load):
            return
        self._require_within_ratings(load.power_w, load.current_a)
        present_w = before.power_w if isinstance(before, Load) else 0.0
        power_w = self._ramp.step(present_w, load.power_w, ramp_w_per_s, self._loop.time())
        if power_w is not None:
            step = replace(load, power_w=power_w)
            await self._set(step, lambda: self._outputs.cycler.sink(step))

    async def supply(self, supply: Supply, ramp_w_per_s: float) -> None:
        situation, cycler = self._situation, self._outputs.cycler
        before, voltage_v = situation.load, situation.vehicle_v
        if not self._may_step(Flow.CHARGE, supply) or not voltage_v > TOUCH_SAFE_V:
            return
        self._require_voltage_allowed(supply.ceiling_v)
        wanted_w = supply.current_a * voltage_v
        self._require_within_ratings(wanted_w, supply.current_a)
        present_w = before.current_a * voltage_v if isinstance(before, Supply) else 0.0
        power_w = self._ramp.step(present_w, wanted_w, ramp_w_per_s, self._loop.time())
        if power_w is not None:
            step = supply if power_w == wanted_w else replace(supply, current_a=power_w / voltage_v)
            await self._set(step, lambda: cycler.hold_voltage(step.ceiling_v, step.current_a))

    async def shut_down(self) -> Reason | None:
        outcome = await self._guard.shut_down()
        if outcome.hazardous and outcome.problem:
            raise Halt(outcome.problem.code, outcome.problem.message)
        return outcome.problem

    @property
    def _isolation_proved(self) -> bool:
        situation = self._situation
        return situation["isolation.resistance_ohm"] > 0 and not isolation_low(situation)

    async def _lock_plug(self) -> None:
        outputs = self._outputs
        await command(Role.PLUG_LOCK, lambda: outputs.plug_lock.set_locked(True))
        self._require(
            await outputs.confirm(
                lambda: self._situation["plug_lock.locked"] == 1, _FEEDBACK_WITHIN_S, Role.PLUG_LOCK
            ),
            "plug-not-locked",
            "The plug did not lock. Check that it is fully home, and the lock's feedback.",
        )

    def _open_link(self, flow: Flow) -> None:
        link = self._outputs.link
        if flow is Flow.DISCHARGE:
            link.open_link(self.ratings)
        elif isinstance(link, ChargingLink):
            link.open_link_to_charge(self.ratings)
        else:
            raise Halt("link-cannot-charge", "The driver of the vehicle link cannot charge.")

    async def _raise_pilot(self) -> None:
        outputs, wanted = self._outputs, _DIGITAL_COMMUNICATION_DUTY_PERCENT
        await command(Role.PILOT, lambda: outputs.pilot.set_duty(wanted))
        self._require(
            await outputs.confirm(
                lambda: (
                    abs(self._situation["pilot.duty_percent"] - wanted) <= _DUTY_TOLERANCE_PERCENT
                ),
                _FEEDBACK_WITHIN_S,
                Role.PILOT,
            ),
            "pilot-not-raised",
            f"The pilot does not read {wanted:g} % duty. Check its board, and its settings.",
        )

    def _may_step(self, flow: Flow, wanted: Load | Supply) -> bool:
        situation = self._situation
        self._require_stage(Stage.VOLTAGE, Stage.POWER)
        self._require(
            flow is situation.flow,
            "out-of-order",
            f"The guard refused a {flow.name.lower()}, which the vehicle was not offered.",
        )
        return wanted != situation.load and situation.connected

    async def _set(self, step: Load | Supply, send: Command) -> None:
        self._situation.stage, self._situation.load = Stage.POWER, step
        self._guard.on_change()
        await command(Role.CYCLER, send)

    async def _hold_voltage(self, voltage_v: float) -> None:
        situation = self._situation
        self._require(
            situation.invited
            and situation["plug_lock.locked"] == 1
            and situation.pilot in (PilotState.C, PilotState.D),
            "vehicle-not-ready",
            "Voltage needs a locked plug, and a vehicle that signals ready on the pilot.",
        )
        if ventilation_lacking(situation):
            raise Halt(*astuple(reason_of("ventilation-needed", situation)))
        self._require_voltage_allowed(voltage_v)
        situation.stage = Stage.VOLTAGE
        limit_a = situation.limits.pre_charge_a
        await command(Role.CYCLER, lambda: self._outputs.cycler.hold_voltage(voltage_v, limit_a))

    def _require_voltage_allowed(self, voltage_v: float) -> None:
        highest_v = min(self.ratings.voltage_v, self._situation["vehicle_link.max_voltage_v"])
        self._require(
            0 < voltage_v <= highest_v,
            "voltage-out-of-range",
            f"What the vehicle asks for would take {voltage_v:.0f} V, "
            f"but it and this cell allow {highest_v:g} V.",
        )

    def _require_within_ratings(self, power_w: float, current_a: float) -> None:
        ratings = self.ratings
        self._require(
            0 <= power_w <= ratings.power_w and 0 <= current_a <= ratings.current_a,
            "rate-too-high",
            f"{power_w:.0f} W and {current_a:.0f} A are beyond this cell's ratings.",
        )

    @contextmanager
    def _step(self, *stages: Stage) -> Iterator[None]:
        self._require_stage(*stages)
        self._acting = True
        self._guard.on_change()
        try:
            yield
        finally:
            self._acting = False

    def _require_stage(self, *stages: Stage) -> None:
        stage = self._situation.stage
        self._guard.require_permission()
        if stage not in stages:
            raise Halt("out-of-order", f"The guard refused a step while the cell is {stage.name}.")

    def _require(self, holds: bool, code: str, message: str) -> None:
        self._guard.require_permission()  # it may have gone during the wait that came before
        if not holds:
            raise Halt(code, message)
