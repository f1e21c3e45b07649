"""Writing to the store from the control loop, which must never wait for a disk."""

import asyncio
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import structlog

from evcell.store import Store
from evcell.store.disk import LEAST_FREE_BYTES, found_full
from evcell_drivers.roles import Reason

log = structlog.get_logger()

T = TypeVar("T")

DISK_FULL = Reason(
    "disk-full", "The disk of the data directory is full. Free some space, and then reset."
)

FLUSH_EVERY_S = 0.5  # so that a crash costs under a second
_LOOK_AT_DISK_EVERY_S = 1.0
_MAX_PENDING_WRITES = 1000
_WRITTEN_WITHIN_S = 10.0


def store_failure(cause: object) -> Reason:
    if found_full(cause):
        return DISK_FULL
    message = f"The record cannot be written: {cause}. Check the disk and its free space."
    return Reason("store-failed", message)


class Recorder:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.on_failure: Callable[[Reason], None] = lambda reason: None
        self.flush_clock: Callable[[], float] = time.monotonic  # a crash comes in real time
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "store")  # one, so that writes keep their order
        self._pending: deque[float] = deque()  # when each was handed over
        self._backlog: deque[Callable[[], None]] = deque()  # only the store's thread touches it
        self._failing = self._short_of_space = False
        self._rows: list[Sequence[float]] = []
        self._flushed_s = self._looked_s = -math.inf

    def call(self, method: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Call a method of the store, after all earlier calls."""
        return self._loop.run_in_executor(self._thread, self._attempt, method, *arguments)

    def _attempt(self, method: Callable[..., T], *arguments: Any) -> T:
        try:
            return method(*arguments)
        except sqlite3.Error as error:
            if not (found_full(error) and self.store.disk.release()):
                raise
        self._loop.call_soon_threadsafe(self._note_space, False)
        return method(*arguments)

    def write(self, method: Callable[..., None], *arguments: Any) -> None:
        """Like `call`, for a caller that does not wait. A failure goes to `on_failure`."""
        now_s, pending = self._loop.time(), self._pending
        full = len(pending) >= _MAX_PENDING_WRITES
        if full or (pending and now_s - pending[0] > _WRITTEN_WITHIN_S):
            self._fail("the disk does not keep up")
        if not full:
            pending.append(now_s)
            work = partial(method, *arguments)
            writing = self._loop.run_in_executor(self._thread, self._write_in_turn, work)
            writing.add_done_callback(self._written)

    def _write_in_turn(self, work: Callable[[], None]) -> None:
        if len(self._backlog) < _MAX_PENDING_WRITES:
            self._backlog.append(work)
        self._attempt(self.write_backlog)

    def write_backlog(self) -> None:
        """On the store's thread. What the disk refuses is kept, and comes first next time."""
        while self._backlog:
            work = self._backlog.popleft()
            try:
                work()
            except sqlite3.OperationalError:
                self._backlog.appendleft(work)
                raise

    def excuse(self, stalled_s: float) -> None:
        """The whole process stood still, which is no fault of the disk's."""
        for _ in range(len(self._pending)):
            self._pending.append(self._pending.popleft() + stalled_s)

    def add_row(self, row: Sequence[float]) -> None:
        self._rows.append(row)

    @property
    def flush_due(self) -> bool:
        return self.flush_clock() - self._flushed_s >= FLUSH_EVERY_S

    def flush(self, run_id: str, checkpoint: str | None) -> None:
        rows, self._rows, self._flushed_s = self._rows, [], self.flush_clock()
        self.write(self.store.add_samples, run_id, rows, checkpoint)

    async def free_bytes(self) -> int:
        """Raises OSError."""
        return await self.call(self.store.disk.free_bytes)

    def forget_shortage(self) -> None:
        """A shortage of space is reported once. After this, the next one is reported too."""
        self._short_of_space = False

    def mind_space(self, *, now: bool = False) -> None:
        """Call it often during a run. A shortage goes to `on_failure`."""

        def judge(look: asyncio.Future[int]) -> None:
            if not look.exception():  # the writes will fail too, and say why
                self._note_space(look.result() >= LEAST_FREE_BYTES)

        if now or self._loop.time() - self._looked_s >= _LOOK_AT_DISK_EVERY_S:
            self._looked_s = self._loop.time()
            self.call(self.store.disk.free_bytes).add_done_callback(judge)

    def _note_space(self, enough: bool) -> None:
        if not (enough or self._short_of_space):
            self._short_of_space = True
            self.on_failure(DISK_FULL)

    async def drain(self) -> None:
        """Wait until all earlier writes have ended, and their failures have been reported."""
        await self.call(lambda: None)
        await asyncio.sleep(0)

    async def close(self) -> None:
        await self.drain()
        self._thread.shutdown()

    def _written(self, write: asyncio.Future[None]) -> None:
        self._pending.popleft()
        if error := write.exception():
            self._fail(error)
        else:
            self._failing = False

    def _fail(self, cause: object) -> None:
        # Once, since reporting a failure writes too.
        if not self._failing:
            self._failing = True
            log.error("store failed", cause=str(cause))
            self.on_failure(store_failure(cause))
