"""What lies between the plug and the first message: SLAC, SDP, TCP and TLS."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from evcell_drivers.roles import Reason
from evcell_drivers.traffic import Address, Frame


class Approach(Protocol):
    """One stretch of a vehicle's way to the charger. None may block the event loop."""

    async def open(self) -> str:
        """Raise DeviceError, or return a few words for the charger's identity."""

    async def close(self) -> None:
        """This does not raise, open or not, and leaves alone a vehicle that is connected."""

    def invite(self) -> None:
        """Begin afresh, for one vehicle. The pilot is about to go to 5 %."""

    def withdraw(self) -> None:
        """Answer no vehicle until the next invitation. It may be called twice."""


@dataclass(frozen=True)
class Witness:
    """What an approach can tell the charger."""

    record: Callable[[Frame], None]
    # A sentence for the operator on how far the vehicle has come, in case it comes no further.
    progress: Callable[[str], None]
    # It ends the try, unless a vehicle is connected already.
    fail: Callable[[Reason], None]


class BrokenConnectionError(ConnectionError):
    """For `connection_lost`, when a layer below had to end the connection."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason.message)
        self.reason = reason


def ends_of(transport: asyncio.BaseTransport) -> tuple[Address | None, Address | None]:
    """The vehicle's address and the charger's. A simulated wire has neither."""
    peer, own = transport.get_extra_info("peername"), transport.get_extra_info("sockname")
    return peer and Address(*peer[:2]), own and Address(*own[:2])
