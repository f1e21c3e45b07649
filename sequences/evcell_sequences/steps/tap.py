"""Connecting the cycler to a tap on the vehicle's high-voltage bus (CRC E-142 Appendix C §4.4).

The tap has an inlet for the cell's plug and contactors of its own, so it goes through the same
steps as a charge port. Only the talk with the vehicle is left out.
"""

from evcell_drivers.roles import PilotState, Role
from evcell_sequences.engine import Pace, State
from evcell_sequences.run import Halt, Run
from evcell_sequences.steps.handshake import LOWEST_PACK_V
from evcell_sequences.steps.port import (
    PORT_ROLES,
    PortParams,
    ask_for_plug,
    ask_to_unplug,
    free_the_plug,
)

TAP_ROLES = PORT_ROLES | {Role.HV_TAP}
BUS_VOLTAGE = "hv_tap.voltage_v"

_CABLE_CHECK_SHARE = 1.2  # of the bus's voltage


class Tap:
    def __init__(self, run: Run[PortParams]) -> None:
        self._run = run

    def connecting(self) -> list[State]:
        needs = (Role.HV_TAP,)
        return [
            State("tap-close-contactors", "Closing the junction box", self._close_contactors),
            State("tap-plug-in", "Plugging into the tap", self._ask_for_plug),
            State("tap-cable-check", "Cable check", self._check_cable, (), needs, Pace.SWITCH),
            State("tap-pre-charge", "Pre-charge", self._pre_charge, (), needs, Pace.SWITCH),
        ]

    def parting(self) -> list[State]:
        return [
            State("tap-shutdown", "Shutting down", lambda: free_the_plug(self._run)),
            State("tap-unplug", "Unplugging", lambda: ask_to_unplug(self._run)),
        ]

    async def _close_contactors(self) -> None:
        await self._bus_v()
        await self._run.hv.close_contactors()

    async def _ask_for_plug(self) -> None:
        text = "Plug the cell's cable into the tap on the high-voltage bus, not the charge port."
        await ask_for_plug(self._run, "plug-in-tap", text, lambda pilot: pilot is PilotState.C)

    async def _check_cable(self) -> None:
        hv = self._run.hv
        await hv.lock_into_tap()
        await hv.test_cable(min(_CABLE_CHECK_SHARE * await self._bus_v(), hv.ratings.voltage_v))

    async def _pre_charge(self) -> None:
        await self._run.hv.pre_charge(await self._bus_v())
        await self._run.hv.close_tap()

    async def _bus_v(self) -> float:
        (bus,) = await self._run.read(BUS_VOLTAGE)
        if bus.value < LOWEST_PACK_V:
            raise Halt(
                "tap-bus-dead",
                f"The tap measures {bus.value:.0f} V on the vehicle's bus. Check that the vehicle "
                "is ready to drive, and the tap's polarity.",
            )
        return bus.value
