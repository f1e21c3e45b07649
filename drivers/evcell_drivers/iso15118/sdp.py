"""SECC discovery: a vehicle asks the whole link where the charger listens."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.approach import Witness
from evcell_drivers.iso15118.budget import Budget
from evcell_drivers.iso15118.exi import DecodeError
from evcell_drivers.iso15118.interface import LinkLocal
from evcell_drivers.iso15118.messages.discovery import SdpRequest, SdpResponse, Security, Transport
from evcell_drivers.links import DeviceError
from evcell_drivers.links.worker import describe
from evcell_drivers.traffic import Address, Frame, Layer

_ALL_NODES = Address("ff02::1", 15118)
_ANSWERS_PER_S = 20  # a vehicle asks four times a second
_MAX_DATAGRAM_BYTES = 1500  # a request has ten


class SdpServer:
    """It listens from its making until `close`, and always gives the same answer."""

    def __init__(
        self, place: LinkLocal, answer: SdpResponse, witness: Witness, invited: Callable[[], bool]
    ) -> None:
        self._answer, self._witness, self._invited = answer, witness, invited
        self._own = Address(str(place.address), _ALL_NODES.port)
        self._budget = Budget(_ANSWERS_PER_S)
        self._loop = asyncio.get_running_loop()
        self._socket = _listen(place)
        self._loop.add_reader(self._socket, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        try:
            datagram, sender = self._socket.recvfrom(_MAX_DATAGRAM_BYTES)
        except OSError:
            return
        self._record(datagram, sender, received=True)
        if self._invited() and self._budget.spend():
            self._witness.progress(self._reply(datagram, sender))

    def _reply(self, datagram: bytes, sender: Any) -> str:
        """Answer if it is a request, and say how that went."""
        reply = v2gtp.wrap(SdpResponse.payload_type, self._answer.encode())
        try:
            request = _request_in(datagram)
            self._socket.sendto(reply, sender)
        except DecodeError as error:
            return f"What came to the SDP port could not be read: {error}."
        except OSError as error:
            return f"The answer to SDP could not be sent: {describe(error)}."
        self._record(reply, sender, received=False)
        asked, offered = _words(request), _words(self._answer)
        if asked == offered:
            return f"The vehicle found the charger by SDP, and was offered {offered} as it asked."
        return f"The vehicle asked by SDP for {asked}, and was offered only {offered}."

    def _record(self, datagram: bytes, sender: Any, *, received: bool) -> None:
        ends = Address(*sender[:2]), _ALL_NODES if received else self._own
        self._witness.record(Frame(self._loop.time(), Layer.SDP, received, datagram, None, *ends))


def _listen(place: LinkLocal) -> socket.socket:
    # The scope ties the socket to one interface, with no privilege. Without SO_REUSEADDR,
    # a second charger on that interface is refused.
    udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    try:
        udp.setblocking(False)
        udp.bind((*_ALL_NODES, 0, place.index))
    except OSError as error:
        udp.close()
        where = f"SDP on {place.interface}, UDP port {_ALL_NODES.port}"
        raise DeviceError(f"{where}: {describe(error)}") from error
    return udp


def _request_in(datagram: bytes) -> SdpRequest:
    payload_type, payload = v2gtp.unwrap(datagram)
    if payload_type != SdpRequest.payload_type:
        raise DecodeError(f"payload type {payload_type:#06x} is not an SDP request")
    return SdpRequest.decode(payload)


def _words(message: SdpRequest | SdpResponse) -> str:
    if message.transport is Transport.UDP:
        return "UDP"
    return "TLS" if message.security is Security.TLS else "plain TCP"
