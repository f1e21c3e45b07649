"""Processes of low priority that read the store, so that the console stays quick for Abort."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from evcell.console.problems import Problem
from evcell.processes import Peer, child

PROCESS = "evcell.console.worker_process"

_MAX_WAITING = 30
_MAX_ANSWER_BYTES = 64 << 20


class Workers:
    """At most `count` jobs at once. A process starts when it is first needed, and then stays."""

    def __init__(self, data_dir: Path, count: int, within_s: float) -> None:
        self._data_dir = data_dir
        self._within_s = within_s
        self._places = asyncio.Semaphore(count)
        self._idle: list[tuple[Peer, AsyncExitStack]] = []
        self._waiting = 0

    async def do(self, job: str, **arguments: Any) -> str:
        """The text that this function of `jobs` gives."""
        if self._waiting >= _MAX_WAITING:
            raise Problem(503, "busy", "The console has too much to read. Try again in a moment.")
        self._waiting += 1
        try:
            with suppress(ChildProcessError):  # it may have died while it was idle
                return await self._ask(job, arguments)
            return await self._ask(job, arguments)
        except ChildProcessError:
            raise Problem(500, "internal-error", "The process that reads the store died.") from None
        except TimeoutError:
            raise Problem(504, "too-slow", f"That took over {self._within_s:g} s.") from None
        finally:
            self._waiting -= 1

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop()[1].aclose()

    async def _ask(self, job: str, arguments: dict[str, Any]) -> str:
        message = {"job": job, "data_dir": str(self._data_dir), "arguments": arguments}
        async with self._places, self._worker() as worker, asyncio.timeout(self._within_s):
            answer = await worker.ask(message)
        if "problem" in answer:
            raise Problem(*answer["problem"])
        return str(answer["text"])

    @asynccontextmanager
    async def _worker(self) -> AsyncIterator[Peer]:
        if self._idle:
            worker, life = self._idle.pop()
        else:
            life = AsyncExitStack()
            process = child(PROCESS, max_line_bytes=_MAX_ANSWER_BYTES)
            worker = await life.enter_async_context(process)
        try:
            yield worker
        except BaseException:
            await life.aclose()  # or its late answer would go to the next job
            raise
        self._idle.append((worker, life))
