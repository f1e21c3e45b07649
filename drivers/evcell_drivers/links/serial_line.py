"""A serial line as a stream of bytes, on a local port or through a raw TCP relay."""

import asyncio
import os
import selectors
import socket
import struct
import threading
import time
from contextlib import suppress

import serial  # type: ignore[import-untyped]

from evcell_drivers.links import Receiver, SerialSettings, sockets
from evcell_drivers.links.worker import ThreadedLink, Worker

_BACKLOG_BYTES = 1024  # this much at once is old, or more than the line can have carried
_BITS_PER_BYTE = 10
_IDLE_S = 0.02


class _Line:
    """An open line, and the thread that reads it. Neither kind of descriptor blocks."""

    def __init__(self, settings: SerialSettings, receive: Receiver) -> None:
        self._wire = _open_port(settings) if settings.host is None else _dial_relay(settings)
        self._receive = receive
        self._byte_s = _BITS_PER_BYTE / settings.baud
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, name=settings.address, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        # Whatever ends the reader, `is_stale` notices.
        with suppress(Exception), selectors.DefaultSelector() as selector:
            selector.register(self._wire, selectors.EVENT_READ)
            while not self._closing.is_set():
                if selector.select(_IDLE_S):
                    data = os.read(self._wire.fileno(), _BACKLOG_BYTES)
                    if not 0 < len(data) < _BACKLOG_BYTES:
                        return
                    self._receive(data, time.monotonic())  # the event loop's clock
                    self._closing.wait(len(data) * self._byte_s)  # so a flood becomes a backlog

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            if os.write(self._wire.fileno(), data) == len(data):
                return
        raise OSError("the line takes no more bytes")

    def is_stale(self) -> bool:
        return not self._reader.is_alive()

    def close(self) -> None:
        self._closing.set()
        self._reader.join()
        self._wire.close()


def _open_port(settings: SerialSettings) -> serial.Serial:
    return serial.Serial(settings.serial_port, settings.baud, exclusive=True)  # drops old input


def _dial_relay(settings: SerialSettings) -> socket.socket:
    relay = socket.create_connection((settings.host, settings.port or 0), settings.timeout_s)
    sockets.prepare(relay)
    # Closing discards what is unsent, or an old command could arrive after a newer one.
    relay.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    return relay


class PyserialLink(ThreadedLink[_Line]):
    def __init__(self, settings: SerialSettings, receive: Receiver) -> None:
        worker = Worker(lambda: _Line(settings, self._pass_on))
        super().__init__(worker, settings.address, settings.timeout_s)
        self._receive = receive
        self._loop: asyncio.AbstractEventLoop

    async def open(self) -> None:
        await self.write(b"")

    async def write(self, data: bytes) -> None:
        self._loop = asyncio.get_running_loop()
        await self._call(lambda line: line.write(data))

    def _pass_on(self, data: bytes, time_s: float) -> None:
        self._loop.call_soon_threadsafe(self._receive, data, time_s)
