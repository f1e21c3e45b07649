"""The MQTT side of the daemon: its broker and gateway, on a thread of their own."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from evcell.commands import Request
from evcell.config import CellConfig
from evcell.journal import Journal
from evcell.mqtt.broker import embedded_broker
from evcell.mqtt.connection import Connection
from evcell.mqtt.gateway import Gateway
from evcell.store import Document
from evcell.supervisor import Supervisor
from evcell_drivers.inputs import InputError, read_text

T = TypeVar("T")


class MqttSide:
    def __init__(
        self,
        config: CellConfig,
        external: Connection | None,
        supervisor: Supervisor,
        journal: Journal,
    ) -> None:
        self._config = config
        self._external = external
        self._supervisor = supervisor
        self._journal = journal
        self._control_loop = asyncio.get_running_loop()
        self._loop = asyncio.new_event_loop()
        self._stack = AsyncExitStack()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Entering and leaving block, so both belong outside the control of the cell."""
        thread = threading.Thread(target=self._loop.run_forever, name="mqtt", daemon=True)
        thread.start()
        try:
            asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
            yield
        finally:
            asyncio.run_coroutine_threadsafe(self._stack.aclose(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            thread.join()
            self._loop.close()

    def open(self, on_ready: Callable[[Connection], Awaitable[T]]) -> Future[T]:
        """Begin to take commands, and run `on_ready` on the MQTT thread once they can come."""
        return asyncio.run_coroutine_threadsafe(self._when_connected(on_ready), self._loop)

    async def _start(self) -> None:
        self._connection = self._external or await self._stack.enter_async_context(
            embedded_broker(self._config.cell, self._config.mqtt.port)
        )
        self._gateway = Gateway(self._connection, self._handle)
        self._journal.listeners.append(self._gateway.publish)

    async def _when_connected(self, on_ready: Callable[[Connection], Awaitable[T]]) -> T:
        await self._stack.enter_async_context(self._gateway.running())
        await self._gateway.connected.wait()
        return await on_ready(self._connection)

    async def _handle(self, request: Request) -> Document:
        handling = self._supervisor.handle(request)
        reply = asyncio.run_coroutine_threadsafe(handling, self._control_loop)
        # Losing the broker must not cancel a command that is half carried out.
        return await asyncio.shield(asyncio.wrap_future(reply))


def external_broker(config: CellConfig, config_dir: Path) -> Connection | None:
    mqtt, password = config.mqtt, None
    if mqtt.host is None:
        return None
    if mqtt.password_file:
        try:
            password = read_text(config_dir / mqtt.password_file).strip("\n")
        except InputError as error:
            raise InputError(f"mqtt.password_file: {error}") from None
    return Connection(
        cell=config.cell, host=mqtt.host, port=mqtt.port, username=mqtt.username, password=password
    )
