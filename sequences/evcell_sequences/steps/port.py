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
from evcell_drivers.roles import HIGH_VOLTAGE_ROLES, Flow, PilotState, Reason, Role
from evcell_sequences.engine import Pace, Restart, State
from evcell_sequences.run import Halt, Prompt, Run
from evcell_sequences.steps.handshake import Handshake, HandshakeError

Step = Callable[[], Awaitable[None]]

PORT_ROLES = HIGH_VOLTAGE_ROLES | {Role.ANALYZER}

_PLUG_SEEN_WITHIN_S = 3.0
_LOOK_AGAIN_AFTER_S = 0.25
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


@dataclass
class _Kept:
    failure: Reason | None = None  # of this try's handshake


async def nothing() -> None:
    pass


class Port:
    def __init__(
        self,
        run: Run[PortParams],
        check_vehicle: Step,
        verdict: Callable[[], str],
        *,
        flow: Callable[[], Flow] = lambda: Flow.DISCHARGE,
        prefix: str = "",
        awake: Step = nothing,
        parted: Step = nothing,
        advice: Callable[[], str] = str,
    ) -> None:
        self._run = run
        self._check_vehicle = check_vehicle  # before the contactors close
        self._verdict = verdict  # told with the prompt to unplug
        self._flow = flow
        self._prefix = prefix
        self._awake = awake  # once the vehicle's mode is set, before any voltage
        self._parted = parted  # after the transfer, once the cell is safe
        self._advice = advice  # told with the prompts to connect
        self._kept = run.keep(f"{prefix}port", _Kept)

    def states(
        self, transfer: Step, expected_s: Callable[[], float], restart: Restart
    ) -> list[State]:
        """`restart` is for the transfer itself."""
        name = self._flow().name.lower()
        return [
            *self.connecting(name),
            State(
                self._prefix + name,
                "Charging" if self._flow() is Flow.CHARGE else "Discharging",
                transfer,
                needs=(Role.ANALYZER,),
                pace=Pace.POWER,
                restart=restart,
                restart_at=f"{self._prefix}retry",
                expected_s=expected_s,
            ),
            *self.parting(),
        ]

    def connecting(self, mode: str) -> list[State]:
        prefix, handshake = self._prefix, Handshake(self._run)
        # A restart opens the contactors, and only an operator's answer may close them again.
        connecting = partial(State, restart=Restart.GOES_ON, restart_at=f"{prefix}retry")
        prompts = [
            connecting(f"{prefix}{mode}-mode", f"Enabling {mode} mode", self._ask_for_mode),
            connecting(f"{prefix}plug-in", "Plugging in", self._ask_for_plug),
        ]
        close = f"{prefix}close-contactors"
        return [
            connecting(close, "Closing the junction box", self._close_contactors),
            *(reversed(prompts) if self._run.params.plug_first else prompts),
            self._retryable(
                "handshake",
                "ISO 15118 handshake",
                lambda: handshake.shake_hands(self._flow(), self._run.params.pilot_restarts),
            ),
            self._retryable("cable-check", "Cable check", handshake.check_cable),
            self._retryable("pre-charge", "Pre-charge", handshake.pre_charge),
        ]

    def parting(self) -> list[State]:
        prefix, goes_on = self._prefix, partial(State, restart=Restart.GOES_ON)
        close, unplug = f"{prefix}close-contactors", f"{prefix}unplug"
        return [
            goes_on(f"{prefix}shutdown", "Shutting down", self._shut_down, (unplug,)),
            goes_on(f"{prefix}retry", "Connecting again", self._offer_retry, (close,), detour=True),
            goes_on(unplug, "Unplugging", self._ask_to_unplug, epilogue=True),
        ]

    def _retryable(self, name: str, title: str, step: Step) -> State:
        shutdown = f"{self._prefix}shutdown"

        async def action() -> str | None:
            try:
                await step()
            except HandshakeError as error:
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
        flow = self._flow()
        text = f"{_MODE_TEXTS[flow]} {self._advice()}".rstrip()
        await self._run.ask(Prompt(f"{flow.name.lower()}-mode", text))
        await self._awake()

    async def _ask_for_plug(self) -> None:
        text = f"Plug the cell's cable into the vehicle's charge port. {self._advice()}".rstrip()
        await ask_for_plug(self._run, "plug-in", text, lambda pilot: pilot.shows_vehicle)

    async def _shut_down(self) -> str | None:
        await free_the_plug(self._run)
        if self._kept.failure:
            return None
        await self._parted()
        return f"{self._prefix}unplug"

    async def _offer_retry(self) -> str:
        failure = self._kept.failure or _RESTARTED
        text = f"{failure.message} {_UNPLUG} Then try again, or give up."
        prompt = Prompt("retry", text, ("retry", "give-up"), {"code": failure.code})
        if await self._run.ask(prompt) != "retry":
            raise Halt(failure.code, failure.message)
        return f"{self._prefix}close-contactors"

    async def _ask_to_unplug(self) -> None:
        await ask_to_unplug(self._run, self._verdict())


async def ask_for_plug(
    run: Run[Model], kind: str, text: str, seen: Callable[[PilotState], bool]
) -> None:
    finding = text
    while True:
        await run.ask(Prompt(kind, finding))
        deadline_s = run.now_s + _PLUG_SEEN_WITHIN_S
        while run.now_s < deadline_s:
            (reading,) = await run.read("pilot.state")
            if seen(pilot := PilotState(int(reading.value))):
                return
            await asyncio.sleep(_LOOK_AGAIN_AFTER_S)
        advice = text if pilot.shows_vehicle else "Check the cable."
        if pilot is PilotState.A:
            advice = "Push the plug fully home."
        finding = f"The control pilot shows {pilot.meaning}. {advice}"


async def free_the_plug(run: Run[Model]) -> None:
    while locked := await run.hv.shut_down():
        text = f"{locked.message} Answer when that is done, and the cell will check again."
        await run.ask(Prompt("clear-hazard", text))


async def ask_to_unplug(run: Run[Model], verdict: str = "") -> None:
    await run.ask(Prompt("unplug", f"{verdict} {_UNPLUG}".lstrip()))
