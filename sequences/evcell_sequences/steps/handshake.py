"""Leading a plugged-in vehicle from its invitation to the charge loop."""

from collections.abc import Callable

from evcell_drivers.inputs import Model
from evcell_drivers.roles import Flow, LinkStage, PilotState, Reason
from evcell_sequences.run import Run

LOWEST_PACK_V = 60.0  # some vehicles ask for 0 V until they have measured their pack

_HANDSHAKE_WITHIN_S = 95.0  # the link's own limits come first, since it can say more
_STEP_WITHIN_S = 20.0
_NEW_TARGET_V = 2.0


class HandshakeError(Exception):
    """The talk with the vehicle failed before power flowed, so it may be tried again."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Handshake:
    def __init__(self, run: Run[Model]) -> None:
        self._run = run

    async def shake_hands(self, flow: Flow, restarts_left: int) -> None:
        """No voltage has been on yet, so it may start over with no operator (§7.4 7)."""
        run = self._run
        while True:
            await run.hv.invite_vehicle(flow)
            try:
                await self._reach(
                    LinkStage.CABLE_CHECK, _HANDSHAKE_WITHIN_S, "ask for the cable check"
                )
                return
            except HandshakeError as error:
                run.alert(error.reason.code, error.reason.message)
                if not (restarts_left and await run.hv.toggle_pilot()):
                    raise
            restarts_left -= 1
            run.alert("handshake-restarted", "The pilot went through state F, for a new try.")

    async def check_cable(self) -> None:
        await self._until(
            lambda: self._run.value("pilot.state") in (PilotState.C, PilotState.D),
            _STEP_WITHIN_S,
            "signal that it is ready (pilot state C)",
        )
        (highest,) = await self._run.read("vehicle_link.max_voltage_v")
        await self._run.hv.test_cable(min(highest.value, self._run.hv.ratings.voltage_v))
        await self._reach(LinkStage.PRE_CHARGE, _STEP_WITHIN_S, "ask for pre-charge")

    async def pre_charge(self) -> None:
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
            raise HandshakeError(Reason("handshake-failed", message))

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
                raise HandshakeError(Reason("handshake-failed", message))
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
                raise HandshakeError(Reason("handshake-failed", message))
            await self._run.changed()
        message = f"The vehicle ended the exchange and did not {act}."
        raise HandshakeError(self._run.hv.link_failure or Reason("handshake-failed", message))

    def _require_vehicle(self, act: str) -> None:
        state = self._run.value("pilot.state")
        if state is not None and not (pilot := PilotState(int(state))).shows_vehicle:
            message = f"The control pilot fell to {pilot.meaning}, so the vehicle cannot {act}."
            raise HandshakeError(Reason("handshake-failed", message))


def link_stage(run: Run[Model]) -> LinkStage:
    return LinkStage(int(run.value("vehicle_link.stage") or LinkStage.CLOSED))
