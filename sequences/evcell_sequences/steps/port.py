"""Connecting to a vehicle's charge port, and parting from it (CRC E-142 Appendix A §7.4).

What is done with the connection is the caller's: it gives the action of the `discharge` state,
or of `charge`.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from pydantic import Field

from evcell_drivers.inputs import Model
from evcell_drivers.roles import HIGH_VOLTAGE_ROLES, Flow, LinkStage, PilotState, Reason, Role
from evcell_sequences.engine import Pace, Restart, State
from evcell_sequences.run import Halt, Prompt, Run

PORT_ROLES = HIGH_VOLTAGE_ROLES | {Role.ANALYZER}
TARGET_CURRENT_A = "vehicle_link.target_current_a"
LOWEST_PACK_V = 60.0  # some vehicles ask for 0 V until they have measured their pack
SHARE_OF_LIMIT = 0.99  # stay just under a vehicle's limit, which falls between its messages

_PLUG_SEEN_WITHIN_S = 3.0
_LOOK_AGAIN_AFTER_S = 0.25
_HANDSHAKE_WITHIN_S = 95.0  # the link's own limits come first, since it can say more
_STEP_WITHIN_S = 20.0
_NEW_TARGET_V = 2.0
_MODE_TEXTS = {
    Flow.DISCHARGE: "Put the vehicle in its controlled discharge mode, and wait until it confirms.",
    Flow.CHARGE: "Set the vehicle to charge at once, with no timer and no limit below the target.",
}
_UNPLUG = "The cell is safe and the plug is unlocked. Unplug the cable from the vehicle."
_RESTARTED = Reason(
    "connection-interrupted", "The daemon was interrupted, and the connection must be made anew."
)


class PortParams(Model):
    plug_first: bool = Field(default=False, description="Plug in before setting the vehicle's mode")
    pilot_restarts: int = Field(
        default=2, ge=0, le=5, description="Of a failed handshake, before the operator is asked"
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
        run: Run[PortParams],
        check_vehicle: Callable[[], Awaitable[None]],
        verdict: Callable[[], str],
        *,
        flow: Flow = Flow.DISCHARGE,
        prefix: str = "",
    ) -> None:
        self._run = run
        self._check_vehicle = check_vehicle  # before the contactors close
        self._verdict = verdict  # told with the prompt to unplug
        self._flow = flow
        self._prefix = prefix
        self._kept = run.keep(f"{prefix}port", _Kept)

    def states(
        self,
        transfer: Callable[[], Awaitable[None]],
        expected_s: Callable[[], float],
        restart: Restart,
    ) -> list[State]:
        """`restart` is for the transfer itself."""
        name = self._flow.name.lower()
        prefix, retry = self._prefix, f"{self._prefix}retry"
        goes_on = partial(State, restart=Restart.GOES_ON)
        # A restart opens the contactors, and only an operator's answer may close them again.
        connecting = partial(goes_on, restart_at=retry)
        prompts = [
            connecting(f"{prefix}{name}-mode", f"Enabling {name} mode", self._ask_for_mode),
            connecting(f"{prefix}plug-in", "Plugging in", self._ask_for_plug),
        ]
        close = f"{prefix}close-contactors"
        return [
            connecting(close, "Closing the junction box", self._close_contactors),
            *(reversed(prompts) if self._run.params.plug_first else prompts),
            self._retryable("handshake", "ISO 15118 handshake", self._shake_hands),
            self._retryable("cable-check", "Cable check", self._check_cable),
            self._retryable("pre-charge", "Pre-charge", self._pre_charge),
            State(
                prefix + name,
                "Charging" if self._flow is Flow.CHARGE else "Discharging",
                transfer,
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
        await self._run.ask(Prompt(f"{self._flow.name.lower()}-mode", _MODE_TEXTS[self._flow]))

    async def _ask_for_plug(self) -> None:
        text = "Plug the cell's cable into the vehicle's charge port."
        while True:
            await self._run.ask(Prompt("plug-in", text))
            deadline_s = self._run.now_s + _PLUG_SEEN_WITHIN_S
            while self._run.now_s < deadline_s:
                (reading,) = await self._run.read("pilot.state")
                if (pilot := PilotState(int(reading.value))).shows_vehicle:
                    return
                await asyncio.sleep(_LOOK_AGAIN_AFTER_S)
            advice = "Push the plug fully home" if pilot is PilotState.A else "Check the cable"
            text = f"The control pilot shows {pilot.meaning}. {advice}."

    async def _shake_hands(self) -> None:
        """No voltage has been on yet, so it may start over with no operator (§7.4 7)."""
        run, restarts_left = self._run, self._run.params.pilot_restarts
        while True:
            await run.hv.invite_vehicle(self._flow)
            try:
                await self._reach(
                    LinkStage.CABLE_CHECK, _HANDSHAKE_WITHIN_S, "ask for the cable check"
                )
                return
            except _HandshakeError as error:
                run.alert(error.reason.code, error.reason.message)
                if not (restarts_left and await run.hv.toggle_pilot()):
                    raise
            restarts_left -= 1
            run.alert("handshake-restarted", "The pilot went through state F, for a new try.")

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
        run, asked_v = self._run, 0.0
        deadline_s = run.now_s + _STEP_WITHIN_S

        def new_target_v() -> float | None:
            target_v = run.value("vehicle_link.target_voltage_v") or 0
            moved = abs(target_v - asked_v) > _NEW_TARGET_V
            return target_v if moved and target_v > LOWEST_PACK_V else None

        while True:
            if target_v := new_target_v():
                await run.hv.pre_charge(target_v)
                asked_v = target_v
            await self._reach(
                LinkStage.TRANSFER,
                deadline_s - run.now_s,
                "start the energy transfer",
                unless=lambda: new_target_v() is not None,
            )
            if link_stage(run) is LinkStage.TRANSFER:
                break
        if not asked_v:
            message = "The vehicle began the energy transfer without a pre-charge."
            raise _HandshakeError(Reason("handshake-failed", message))

    async def _reach(
        self,
        stage: LinkStage,
        within_s: float,
        act: str,
        unless: Callable[[], bool] = lambda: False,
    ) -> None:
        def reached() -> bool:
            if stage > LinkStage.CABLE_CHECK and self._run.value("pilot.state") == PilotState.B:
                message = f"The vehicle no longer signals ready on the pilot, and did not {act}."
                raise _HandshakeError(Reason("handshake-failed", message))
            return link_stage(self._run) >= stage or unless()

        await self._until(reached, within_s, act)

    async def _until(self, reached: Callable[[], bool], within_s: float, act: str) -> None:
        deadline_s = self._run.now_s + within_s
        while link_stage(self._run) < LinkStage.STOPPING:
            self._require_vehicle(act)
            if reached():
                return
            if self._run.now_s > deadline_s:
                message = f"The vehicle did not {act} in time."
                raise _HandshakeError(Reason("handshake-failed", message))
            await self._run.changed()
        message = f"The vehicle ended the exchange and did not {act}."
        raise _HandshakeError(self._run.hv.link_failure or Reason("handshake-failed", message))

    def _require_vehicle(self, act: str) -> None:
        state = self._run.value("pilot.state")
        if state is not None and not (pilot := PilotState(int(state))).shows_vehicle:
            message = f"The control pilot fell to {pilot.meaning}, so the vehicle cannot {act}."
            raise _HandshakeError(Reason("handshake-failed", message))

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
