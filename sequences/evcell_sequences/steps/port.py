"""Connecting to a vehicle's charge port, and parting from it (CRC E-142 Appendix A §7.4).

What is done with the connection is the caller's: it gives the action of the `discharge` state.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from evcell_drivers.inputs import Model
from evcell_drivers.roles import HIGH_VOLTAGE_ROLES, LinkStage, PilotState, Reason, Role
from evcell_sequences.engine import Pace, Restart, State
from evcell_sequences.run import Halt, Prompt, Run

PORT_ROLES = HIGH_VOLTAGE_ROLES | {Role.ANALYZER}

_PLUG_SEEN_WITHIN_S = 3.0
_LOOK_AGAIN_AFTER_S = 0.25
_HANDSHAKE_WITHIN_S = 90.0  # the vehicle's first word, and then 60 s that it may wait for itself
_STEP_WITHIN_S = 20.0
_UNPLUG = "The cell is safe and the plug is unlocked. Unplug the cable from the vehicle."
_RESTARTED = Reason(
    "connection-interrupted", "The daemon was interrupted, and the connection must be made anew."
)


class _HandshakeError(Exception):
    """The talk with the vehicle failed before power flowed, so it may be tried again."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


@dataclass
class _Kept:
    failure: Reason | None = None  # of this try's handshake


class Port:
    def __init__(
        self,
        run: Run[Model],
        check_vehicle: Callable[[], Awaitable[None]],
        verdict: Callable[[], str],
        *,
        plug_first: bool,
        prefix: str = "",
    ) -> None:
        self._run = run
        self._check_vehicle = check_vehicle  # before the contactors close
        self._verdict = verdict  # told with the prompt to unplug
        self._plug_first = plug_first
        self._prefix = prefix
        self._kept = run.keep(f"{prefix}port", _Kept)

    def states(
        self,
        discharge: Callable[[], Awaitable[None]],
        expected_s: Callable[[], float],
        restart: Restart,
    ) -> list[State]:
        """`restart` is for the discharge itself."""
        prefix, retry = self._prefix, f"{self._prefix}retry"
        goes_on = partial(State, restart=Restart.GOES_ON)
        # A restart opens the contactors, and only an operator's answer may close them again.
        connecting = partial(goes_on, restart_at=retry)
        prompts = [
            connecting(f"{prefix}discharge-mode", "Enabling discharge mode", self._ask_for_mode),
            connecting(f"{prefix}plug-in", "Plugging in", self._ask_for_plug),
        ]
        close = f"{prefix}close-contactors"
        return [
            connecting(close, "Closing the junction box", self._close_contactors),
            *(reversed(prompts) if self._plug_first else prompts),
            self._retryable("handshake", "ISO 15118 handshake", self._shake_hands),
            self._retryable("cable-check", "Cable check", self._check_cable),
            self._retryable("pre-charge", "Pre-charge", self._pre_charge),
            State(
                f"{prefix}discharge",
                "Discharging",
                discharge,
                needs=(Role.ANALYZER,),
                pace=Pace.POWER,
                restart=restart,
                restart_at=retry,
                expected_s=expected_s,
            ),
            goes_on(f"{prefix}shutdown", "Shutting down", self._shut_down, (f"{prefix}unplug",)),
            goes_on(retry, "Connecting again", self._offer_retry, (close,)),
            goes_on(f"{prefix}unplug", "Unplugging", self._ask_to_unplug, epilogue=True),
        ]

    def _retryable(self, name: str, title: str, step: Callable[[], Awaitable[None]]) -> State:
        shutdown = f"{self._prefix}shutdown"

        async def action() -> str | None:
            try:
                await step()
            except _HandshakeError as error:
                self._kept.failure = error.reason
                self._run.alert(error.reason.code, error.reason.message)
                return shutdown
            return None

        return State(
            self._prefix + name,
            title,
            action,
            (shutdown,),
            pace=Pace.SWITCH,
            restart=Restart.ON_RESUME,
            restart_at=f"{self._prefix}retry",
        )

    async def _close_contactors(self) -> None:
        self._kept.failure = None
        await self._check_vehicle()
        await self._run.hv.close_contactors()

    async def _ask_for_mode(self) -> None:
        text = "Put the vehicle in its controlled discharge mode, and wait until it confirms."
        await self._run.ask(Prompt("discharge-mode", text))

    async def _ask_for_plug(self) -> None:
        text = "Plug the discharge cable into the vehicle's charge port."
        while True:
            await self._run.ask(Prompt("plug-in", text))
            deadline_s = self._run.now_s + _PLUG_SEEN_WITHIN_S
            while self._run.now_s < deadline_s:
                (pilot,) = await self._run.read("pilot.state")
                if pilot.value in (PilotState.B, PilotState.C, PilotState.D):
                    return
                await asyncio.sleep(_LOOK_AGAIN_AFTER_S)
            text = "The control pilot shows no vehicle. Push the plug fully home."

    async def _shake_hands(self) -> None:
        await self._run.hv.invite_vehicle()
        await self._reach(LinkStage.CABLE_CHECK, _HANDSHAKE_WITHIN_S, "ask for the cable check")

    async def _check_cable(self) -> None:
        await self._until(
            lambda: self._run.value("pilot.state") in (PilotState.C, PilotState.D),
            _STEP_WITHIN_S,
            "signal that it is ready (pilot state C)",
        )
        (highest,) = await self._run.read("vehicle_link.max_voltage_v")
        await self._run.hv.test_cable(min(highest.value, self._run.hv.ratings.voltage_v))
        await self._reach(LinkStage.PRE_CHARGE, _STEP_WITHIN_S, "ask for pre-charge")

    async def _pre_charge(self) -> None:
        (target,) = await self._run.read("vehicle_link.target_voltage_v")
        await self._run.hv.pre_charge(target.value)
        await self._reach(LinkStage.TRANSFER, _STEP_WITHIN_S, "start the energy transfer")

    async def _reach(self, stage: LinkStage, within_s: float, act: str) -> None:
        def reached() -> bool:
            if stage > LinkStage.CABLE_CHECK and self._run.value("pilot.state") == PilotState.B:
                message = f"The vehicle no longer signals ready on the pilot, and did not {act}."
                raise _HandshakeError(Reason("handshake-failed", message))
            return link_stage(self._run) >= stage

        await self._until(reached, within_s, act)

    async def _until(self, reached: Callable[[], bool], within_s: float, act: str) -> None:
        deadline_s = self._run.now_s + within_s
        while link_stage(self._run) < LinkStage.STOPPING:
            if reached():
                return
            if self._run.now_s > deadline_s:
                message = f"The vehicle did not {act} within {within_s:g} s."
                raise _HandshakeError(Reason("handshake-failed", message))
            await self._run.changed()
        message = f"The vehicle ended the exchange and did not {act}."
        raise _HandshakeError(self._run.hv.link_failure or Reason("handshake-failed", message))

    async def _shut_down(self) -> str | None:
        while locked := await self._run.hv.shut_down():
            text = f"{locked.message} Answer when that is done, and the cell will check again."
            await self._run.ask(Prompt("clear-hazard", text))
        return None if self._kept.failure else f"{self._prefix}unplug"

    async def _offer_retry(self) -> str:
        failure = self._kept.failure or _RESTARTED
        text = f"{failure.message} {_UNPLUG} Then try again, or give up."
        prompt = Prompt("retry", text, ("retry", "give-up"), {"code": failure.code})
        if await self._run.ask(prompt) != "retry":
            raise Halt(failure.code, failure.message)
        return f"{self._prefix}close-contactors"

    async def _ask_to_unplug(self) -> None:
        await self._run.ask(Prompt("unplug", f"{self._verdict()} {_UNPLUG}"))


def link_stage(run: Run[Model]) -> LinkStage:
    return LinkStage(int(run.value("vehicle_link.stage") or LinkStage.CLOSED))
