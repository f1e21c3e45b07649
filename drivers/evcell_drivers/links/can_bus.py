"""CAN through python-can. A reader thread keeps the last frames, or passes replies on."""

import asyncio
import errno
import math
import socket
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from evcell_drivers.links import CanFrame, CanReceiver, CanSettings
from evcell_drivers.links.lean_import import without_asammdf
from evcell_drivers.links.worker import ThreadedLink, Worker

with without_asammdf():
    import can

_TIMEOUT_S = 2.0  # adapters are slow to open
_SEND_TIMEOUT_S = 0.25
_OFFER_TIMEOUT_S = 0.05
_IDLE_S = 0.005
_STALE_AFTER_S = 5.0  # a bus can die without an error, so silence is reason to reopen it
_FRAMES_KEPT = 256  # of each message: enough for every page of a multiplexer


class _Bus:
    def __init__(
        self, settings: CanSettings, keep: Callable[[can.Message], None], stale_after_s: float
    ) -> None:
        options: dict[str, Any] = dict(settings.options)
        if settings.interface == "socketcand" and {"host", "port"} <= options.keys():
            # Finding no server, python-can would retry flat out for ten seconds.
            socket.create_connection((options["host"], options["port"]), _TIMEOUT_S).close()
        self._bus = can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
        self._keep = keep
        self._stale_after_s = stale_after_s
        self._heard_s = time.monotonic()
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, name=settings.channel, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        with suppress(Exception):  # this ends the reader, which `is_stale` notices
            while not self._closing.is_set():
                # Not a blocking receive, which spins once a socketcand server has hung up.
                message = self._bus.recv(0)
                if message is None:
                    self._closing.wait(_IDLE_S)
                elif message.is_rx and not (message.is_error_frame or message.is_remote_frame):
                    self._heard_s = time.monotonic()
                    self._keep(message)

    def send(self, message: can.Message) -> None:
        self._bus.send(message, _SEND_TIMEOUT_S)

    def offer(self, message: can.Message) -> bool:
        try:
            self._bus.send(message, _OFFER_TIMEOUT_S)
        except (can.CanOperationError, can.CanTimeoutError) as error:
            # Each make has its own words for a full queue, so go by what the system says.
            if isinstance(cause := error.__cause__, OSError) and cause.errno != errno.ENOBUFS:
                raise
            return False
        return True

    def is_stale(self) -> bool:
        silent_s = time.monotonic() - self._heard_s
        return not self._reader.is_alive() or silent_s > self._stale_after_s

    def close(self) -> None:
        self._closing.set()
        self._reader.join(_TIMEOUT_S)
        self._bus.shutdown()


class PythonCanLink(ThreadedLink[_Bus]):
    def __init__(self, settings: CanSettings) -> None:
        worker = Worker(lambda: _Bus(settings, self._keep, _STALE_AFTER_S))
        super().__init__(worker, f"{settings.interface} {settings.channel}", _TIMEOUT_S)
        self._lock = threading.Lock()
        self._frames: defaultdict[tuple[int, bool], deque[CanFrame]]
        self._frames = defaultdict(lambda: deque(maxlen=_FRAMES_KEPT))

    def _keep(self, message: can.Message) -> None:
        frame = CanFrame(bytes(message.data), time.monotonic())  # the event loop's clock
        with self._lock:
            self._frames[message.arbitration_id, message.is_extended_id].appendleft(frame)

    def latest(self) -> Mapping[tuple[int, bool], CanFrame]:
        with self._lock:
            return {key: frames[0] for key, frames in self._frames.items()}

    def recent(self, identifier: int, extended: bool) -> Sequence[CanFrame]:
        with self._lock:
            return list(self._frames.get((identifier, extended), ()))

    async def send(self, identifier: int, extended: bool, data: bytes) -> None:
        message = can.Message(
            arbitration_id=identifier, is_extended_id=extended, data=data, is_fd=len(data) > 8
        )
        await self._call(lambda bus: bus.send(message))


class PythonCanDialog(ThreadedLink[_Bus]):
    def __init__(
        self, settings: CanSettings, replies: Collection[tuple[int, bool]], receive: CanReceiver
    ) -> None:
        worker = Worker(lambda: _Bus(settings, self._pass_on, math.inf))
        super().__init__(worker, f"{settings.interface} {settings.channel}", _TIMEOUT_S)
        self._replies = frozenset(replies)
        self._receive = receive
        self._loop: asyncio.AbstractEventLoop | None = None

    def _pass_on(self, message: can.Message) -> None:
        identifier = message.arbitration_id
        if self._loop and (identifier, message.is_extended_id) in self._replies:
            self._loop.call_soon_threadsafe(self._receive, identifier, bytes(message.data))

    async def offer(self, identifier: int, extended: bool, data: bytes) -> bool:
        self._loop = asyncio.get_running_loop()
        message = can.Message(arbitration_id=identifier, is_extended_id=extended, data=data)
        return await self._call(lambda bus: bus.offer(message))
