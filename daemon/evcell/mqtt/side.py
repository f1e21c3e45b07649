"""The MQTT side of the daemon: its broker, gateway and console, on a thread of their own."""

import asyncio
import gc
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from evcell.config import CellConfig
from evcell.console.keeper import ConsoleKeeper
from evcell.journal import Journal
from evcell.mqtt.broker import embedded_broker
from evcell.mqtt.connection import Connection
from evcell.mqtt.control import Control
from evcell.mqtt.credentials import read_secret, tls_context
from evcell.mqtt.gateway import Gateway
from evcell.mqtt.rival import refuse_rival
from evcell.supervisor import Supervisor
from evcell_drivers.inputs import InputError

T = TypeVar("T")


class MqttSide:
    def __init__(
        self,
        config: CellConfig,
        external: Connection | None,
        supervisor: Supervisor,
        journal: Journal,
        console: ConsoleKeeper | None = None,
    ) -> None:
        self._config = config
        self._external = external
        self._control = Control(supervisor)
        self._journal = journal
        self._console = console
        self._loop = asyncio.new_event_loop()
        self._stack = AsyncExitStack()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Entering and leaving block, so both belong outside the control of the cell."""
        gc.freeze()  # or a payload of many objects makes the collector walk every module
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
        if self._external:
            await refuse_rival(self._external)
        self._connection = self._external or await self._stack.enter_async_context(
            embedded_broker(self._config.cell, self._config.mqtt.port)
        )
        if self._console:
            running = self._console.running(self._connection)
            self._connection = await self._stack.enter_async_context(running)
        self._gateway = Gateway(self._connection, self._control, embedded=not self._external)
        self._journal.listeners.append(self._gateway.publish)

    async def _when_connected(self, on_ready: Callable[[Connection], Awaitable[T]]) -> T:
        await self._stack.enter_async_context(self._gateway.running())
        await self._gateway.connected.wait()
        return await on_ready(self._connection)


def external_broker(config: CellConfig, config_dir: Path) -> Connection | None:
    """Read and check every file that `[mqtt]` names."""
    mqtt = config.mqtt
    if mqtt.host is None:
        return None
    try:
        password = None
        if mqtt.password_file:
            password = read_secret("password_file", config_dir / mqtt.password_file)
        keys = mqtt.model_dump(exclude={"password_file"})
        connection = Connection(cell=config.cell, password=password, **keys)
        connection = connection.with_files_from(config_dir)
        tls_context(connection)
    except InputError as error:
        raise InputError(f"mqtt.{error}") from None
    return connection
