"""Child processes that serve the daemon: the embedded broker, and the simulated cell.

A child reads JSON lines and answers each with one. It ends when its input closes, so it never
outlives the daemon, and it is in a session of its own, so that Ctrl-C does not take it away
while the daemon is still shutting down.
"""

import asyncio
import json
import signal
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from evcell_drivers.inputs import InputError

LOOPBACK = "127.0.0.1"

_MAX_LINE_BYTES = 1 << 20
_EXIT_WITHIN_S = 5.0

Message = dict[str, Any]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port: int = probe.getsockname()[1]
        return port


class Child:
    def __init__(self, module: str, process: asyncio.subprocess.Process) -> None:
        self._module = module
        self._process = process
        self._turn = asyncio.Lock()

    async def ask(self, message: Message) -> Message:
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin is not None
        assert stdout is not None
        async with self._turn:
            stdin.write(json.dumps(message).encode() + b"\n")
            line = await stdout.readline()
        if not line:
            raise ChildProcessError(f"the process {self._module} has died")
        answer: Message = json.loads(line)
        if "error" in answer:
            raise InputError(answer["error"])
        return answer

    async def died(self) -> None:
        await self._process.wait()


@asynccontextmanager
async def child(module: str) -> AsyncIterator[Child]:
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-P",  # a file in the user's directory must not stand in for a module
        "-m",
        module,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        limit=_MAX_LINE_BYTES,
        start_new_session=True,
    )
    try:
        yield Child(module, process)
    finally:
        assert process.stdin is not None
        process.stdin.close()
        try:
            await asyncio.wait_for(process.wait(), _EXIT_WITHIN_S)
        except TimeoutError:
            process.kill()
            await process.wait()


async def answer_parent(answer: Callable[[Message], Awaitable[Message]]) -> None:
    """The child's side. It returns when the parent has gone."""
    # A service manager signals the whole unit at once, and the daemon still needs us then.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    lines = asyncio.StreamReader(limit=_MAX_LINE_BYTES)
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
    while line := await lines.readline():
        try:
            reply = await answer(json.loads(line))
        except InputError as error:
            reply = {"error": str(error)}
        print(json.dumps(reply), flush=True)
