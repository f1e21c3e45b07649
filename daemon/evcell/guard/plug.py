"""The steps at the far end of the cable: in a vehicle's charge port, or in the tap."""

import asyncio
from functools import partial

from evcell.guard.guard import Guard
from evcell.guard.interlock import FEEDBACK_WITHIN_S, READ_WITHIN_S, VOLTAGE_WITHIN_S, Interlock
from evcell.guard.outputs import command, insist
from evcell.guard.situation import Stage, TapStage
from evcell_drivers.roles import ChargingLink, Flow, Role
from evcell_sequences.run import Halt

_DIGITAL_COMMUNICATION_DUTY_PERCENT = 5.0
_DUTY_TOLERANCE_PERCENT = 2.0  # a vehicle reads anything wider as an offer of AC
_STATE_F_DUTY_PERCENT = 0.0
_STATE_F_S = 4.0  # ISO 15118-3's shortest
_TAP_CLOSES_WITHIN_V = 15.0


class Plug:
    def __init__(self, guard: Guard, interlock: Interlock) -> None:
        self._outputs = guard.outputs
        self._situation = guard.situation
        self._interlock = interlock

    async def invite_vehicle(self, flow: Flow = Flow.DISCHARGE) -> None:
        outputs, situation = self._outputs, self._situation
        with self._interlock.step(Stage.CLOSED):
            self._require_tap_unused()
            await self._lock_plug()
            situation.invited, situation.flow = True, flow
            self._open_link(flow)
            await outputs.confirm(lambda: True, READ_WITHIN_S, Role.VEHICLE_LINK)
            await self._raise_pilot()

    async def toggle_pilot(self) -> bool:
        outputs, situation = self._outputs, self._situation

        def vehicle_is_there() -> bool:
            return situation.pilot is not None and situation.pilot.shows_vehicle

        with self._interlock.step(Stage.CLOSED):
            self._require_tap_unused()
            await outputs.confirm(lambda: True, READ_WITHIN_S, Role.PILOT, Role.TRANSDUCERS)
            if not (situation.dead and vehicle_is_there()):
                return False
            situation.invited = False  # or our own state F would count as a lost pilot
            await command(Role.VEHICLE_LINK, outputs.link.make_safe)
            state_f = partial(outputs.pilot.set_duty, _STATE_F_DUTY_PERCENT)
            # Not every board can, and that is no fault: the operator can unplug instead.
            if toggled := await insist(Role.PILOT, state_f, FEEDBACK_WITHIN_S):
                await outputs.confirm(lambda: True, READ_WITHIN_S, Role.PILOT)
                await asyncio.sleep(_STATE_F_S)
            await command(Role.PILOT, outputs.pilot.make_safe)
            return toggled and await outputs.confirm(
                vehicle_is_there, FEEDBACK_WITHIN_S, Role.PILOT
            )

    async def lock_into_tap(self) -> None:
        situation = self._situation
        with self._interlock.step(Stage.CLOSED):
            self._interlock.require(
                not situation.invited, "out-of-order", "The plug is in use already."
            )
            await self._lock_plug()
            await self._forget_last_vehicle()
            situation.invited, situation.flow = True, Flow.DISCHARGE
            situation.tap = TapStage.PLUGGED

    async def close_tap(self) -> None:
        outputs, situation = self._outputs, self._situation

        def matched() -> bool:
            return abs(situation.vehicle_v - situation["hv_tap.voltage_v"]) <= _TAP_CLOSES_WITHIN_V

        with self._interlock.step(Stage.VOLTAGE):
            self._interlock.require(
                situation.tap is TapStage.PLUGGED, "out-of-order", "The plug is not in the tap."
            )
            self._interlock.require(
                await outputs.confirm(matched, VOLTAGE_WITHIN_S, Role.TRANSDUCERS, Role.HV_TAP),
                "pre-charge-failed",
                "The cable did not reach the voltage of the vehicle's bus. Check the cycler.",
            )
            situation.tap = TapStage.CLOSING
            await command(Role.HV_TAP, outputs.tap.close_tap)
            self._interlock.require(
                await outputs.confirm(
                    lambda: situation["hv_tap.closed"] == 1, FEEDBACK_WITHIN_S, Role.HV_TAP
                ),
                "tap-not-closed",
                "The tap's contactors did not close. Check their coil supply and their feedback.",
            )
            situation.tap = TapStage.CLOSED

    def _require_tap_unused(self) -> None:
        """A tap bypasses the vehicle's say, so no charge may ever be offered through it."""
        unused = self._situation.tap is TapStage.UNUSED
        self._interlock.require(unused, "out-of-order", "The plug is in the tap.")

    async def _lock_plug(self) -> None:
        outputs = self._outputs
        await command(Role.PLUG_LOCK, lambda: outputs.plug_lock.set_locked(True))
        self._interlock.require(
            await outputs.confirm(
                lambda: self._situation["plug_lock.locked"] == 1, FEEDBACK_WITHIN_S, Role.PLUG_LOCK
            ),
            "plug-not-locked",
            "The plug did not lock. Check that it is fully home, and the lock's feedback.",
        )

    async def _forget_last_vehicle(self) -> None:
        """The link shows a vehicle's limits until the next exchange, so it gets an empty one."""
        self._open_link(Flow.DISCHARGE)
        await command(Role.VEHICLE_LINK, self._outputs.link.make_safe)
        await self._outputs.confirm(lambda: True, READ_WITHIN_S, Role.VEHICLE_LINK)

    def _open_link(self, flow: Flow) -> None:
        link = self._outputs.link
        if flow is Flow.DISCHARGE:
            link.open_link(self._interlock.ratings)
        elif isinstance(link, ChargingLink):
            link.open_link_to_charge(self._interlock.ratings)
        else:
            raise Halt("link-cannot-charge", "The driver of the vehicle link cannot charge.")

    async def _raise_pilot(self) -> None:
        outputs, wanted = self._outputs, _DIGITAL_COMMUNICATION_DUTY_PERCENT
        await command(Role.PILOT, lambda: outputs.pilot.set_duty(wanted))
        self._interlock.require(
            await outputs.confirm(
                lambda: (
                    abs(self._situation["pilot.duty_percent"] - wanted) <= _DUTY_TOLERANCE_PERCENT
                ),
                FEEDBACK_WITHIN_S,
                Role.PILOT,
            ),
            "pilot-not-raised",
            f"The pilot does not read {wanted:g} % duty. Check its board, and its settings.",
        )
