"""What passed between the cell and a vehicle, for the transaction log (CRC E-142 A §7.4 7a)."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple


class Layer(StrEnum):
    SLAC = "slac"  # a whole Ethernet frame
    SDP = "sdp"  # a V2GTP frame in a UDP datagram
    TCP = "tcp"  # no bytes: a `TcpEvent`
    TLS = "tls"  # no bytes: how a handshake ended, or why TLS broke later
    V2GTP = "v2gtp"  # a V2GTP frame, without its encryption, or the bytes that came in its place


class TcpEvent(StrEnum):
    CONNECTED = "Connected"
    REFUSED = "Refused"  # it was made, and closed at once
    CLOSED = "Closed"


class Address(NamedTuple):
    host: str
    port: int


@dataclass(frozen=True, slots=True)
class Frame:
    """A driver records every one. The log alone limits a flood, and counts what it leaves out."""

    time_s: float  # on the event loop's clock
    layer: Layer
    received: bool  # by the charger; otherwise it is the charger's own doing
    data: bytes = b""
    # Fit for JSON: a `message`, which names it, and its `fields`. V2GTP frames come without,
    # and are decoded off the control loop.
    decoding: Mapping[str, Any] | None = None
    vehicle: Address | None = None
    charger: Address | None = None
