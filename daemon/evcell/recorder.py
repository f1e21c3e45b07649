"""Writing to the store from the control loop, which must never wait for a disk."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import structlog

from evcell.store import Store
from evcell_drivers.roles import Reason

log = structlog.get_logger()

T = TypeVar("T")

_FLUSH_EVERY_S = 0.5  # of real time, so that a crash costs under a second
_MAX_PENDING_WRITES = 1000
_WRITTEN_WITHIN_S = 10.0


class Recorder:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.on_failure: Callable[[Reason], None] = lambda reason: None
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "store")  # one, so that writes keep their order
        self._pending: deque[float] = deque()  # when each was handed over
        self._failing = False
        self._rows: list[Sequence[float]] = []
        self._flushed_s = 0.0

    def call(self, method: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Call a method of the store, after all earlier calls."""
        return self._loop.run_in_executor(self._thread, method, *arguments)

    def write(self, method: Callable[..., None], *arguments: Any) -> None:
        """Like `call`, for a caller that does not wait. A failure goes to `on_failure`."""
        now_s, pending = self._loop.time(), self._pending
        full = len(pending) >= _MAX_PENDING_WRITES
        if full or (pending and now_s - pending[0] > _WRITTEN_WITHIN_S):
            self._fail("the disk does not keep up")
        if not full:
            pending.append(now_s)
            self.call(method, *arguments).add_done_callback(self._written)

    def add_row(self, run_id: str, row: Sequence[float]) -> None:
        self._rows.append(row)
        if time.monotonic() - self._flushed_s >= _FLUSH_EVERY_S:
            self.flush(run_id)

    def flush(self, run_id: str) -> None:
        rows, self._rows, self._flushed_s = self._rows, [], time.monotonic()
        if rows:
            self.write(self.store.add_samples, run_id, rows)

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
            self._fail(str(error))
        else:
            self._failing = False

    def _fail(self, cause: str) -> None:
        # Once, since reporting a failure writes too.
        if not self._failing:
            self._failing = True
            log.error("store failed", cause=cause)
            message = f"The record cannot be written: {cause}. Check the disk and its free space."
            self.on_failure(Reason("store-failed", message))
