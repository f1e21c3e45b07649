"""HomePlug frames on a network interface, through a Linux packet socket."""

import asyncio
import ctypes
import errno
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from evcell_drivers.inputs import quoted
from evcell_drivers.iso15118.slac.messages import ETHER_TYPE
from evcell_drivers.links import DeviceError

_ARPHRD_ETHER = 1
_MAX_FRAME_BYTES = 1518
# However fast frames come, the control loop has its turn. The kernel drops what we leave.
_FRAMES_PER_TURN = 16
_REST_S = 0.01
_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_LOWER, _CAP_NET_RAW = 47, 3, 13


class Port(Protocol):
    mac: bytes
    trouble: str  # why the latest frame could not be sent, if so

    async def open(self, receive: Callable[[bytes], None]) -> None:
        """Raise DeviceError, or call `receive` with each frame from now on."""

    async def close(self) -> None: ...

    def refresh(self) -> None:
        """Find the interface again, in case it was unplugged and has come back."""

    def send(self, frame: bytes) -> bool:
        """Whether it went. This neither waits nor raises."""


class PacketPort:
    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._socket: socket.socket | None = None
        self._rest: asyncio.TimerHandle | None = None
        self.mac = bytes(6)
        self.trouble = ""
        _keep_capability_from_children()  # now, since the broker may start before we are opened

    async def open(self, receive: Callable[[bytes], None]) -> None:
        await self.close()
        try:
            socket.if_nametoindex(self._interface)
        except (OSError, ValueError):
            raise DeviceError(
                f"SLAC: there is no network interface {quoted(self._interface)}; "
                "name the powerline modem's, as `ip link` shows it"
            ) from None
        try:
            # With no protocol yet, it hears nothing from other interfaces before it is bound.
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            self._bind(self._socket)
        except OSError as error:
            await self.close()
            raise DeviceError(f"SLAC on {self._interface}: {_explained(error)}") from None
        self._listen(self._socket, receive)

    async def close(self) -> None:
        packets, self._socket = self._socket, None
        if packets is None:
            return
        if self._rest is not None:
            self._rest.cancel()
        asyncio.get_running_loop().remove_reader(packets)
        await asyncio.to_thread(packets.close)  # the kernel takes 10 to 20 ms over a packet socket

    def refresh(self) -> None:
        if self._socket is not None:
            with suppress(OSError):  # sending will tell
                self._bind(self._socket)

    def send(self, frame: bytes) -> bool:
        if self._socket is None:
            return False
        try:
            self._socket.send(frame)
        except OSError as error:
            self.trouble = _explained(error)
            return False
        self.trouble = ""
        return True

    def _bind(self, packets: socket.socket) -> None:
        packets.bind((self._interface, ETHER_TYPE))
        *_, hardware, self.mac = packets.getsockname()
        if code := packets.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        if hardware != _ARPHRD_ETHER:
            raise OSError(errno.EINVAL, "it is not Ethernet; name the powerline modem's interface")

    def _listen(self, packets: socket.socket, receive: Callable[[bytes], None]) -> None:
        asyncio.get_running_loop().add_reader(packets, self._read, packets, receive)

    def _read(self, packets: socket.socket, receive: Callable[[bytes], None]) -> None:
        loop = asyncio.get_running_loop()
        loop.remove_reader(packets)
        self._rest = loop.call_later(_REST_S, self._listen, packets, receive)
        for _ in range(_FRAMES_PER_TURN):
            try:
                frame = packets.recv(_MAX_FRAME_BYTES)
            except OSError:  # there is no more, or the interface went down
                return
            receive(frame)


def _keep_capability_from_children() -> None:
    """This process keeps CAP_NET_RAW, but programs that this thread starts no longer get it."""
    if sys.platform == "linux":
        arguments = _PR_CAP_AMBIENT_LOWER, _CAP_NET_RAW, 0, 0
        ctypes.CDLL(None).prctl(_PR_CAP_AMBIENT, *map(ctypes.c_ulong, arguments))


def _explained(error: OSError) -> str:
    match error.errno:
        case errno.EPERM | errno.EACCES | errno.EAFNOSUPPORT:
            return (
                f"no packet socket is allowed ({error.strerror}); give the service CAP_NET_RAW and "
                "AF_PACKET with the drop-in slac.conf, as docs/slac.md shows"
            )
        case errno.ENETDOWN:
            return "the interface is down; bring it up with `ip link set`"
        case errno.ENXIO | errno.ENODEV:
            return "the interface has gone; plug it in again"
    return error.strerror or str(error)
