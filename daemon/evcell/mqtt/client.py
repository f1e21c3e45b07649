"""A client of one cell, for the command line and the demo's operator."""

import asyncio
import json
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt

from evcell.mqtt.connection import Connection
from evcell.mqtt.link import Link, Message

Document = dict[str, Any]

_STATE_WITHIN_S = 5.0
_REPLY_WITHIN_S = 60.0  # a reset runs the whole shutdown routine first
_SILENT_FOR_S = 10
_MAX_UNREAD = 10_000


class UnreachableError(ConnectionError):
    """The broker or the daemon is not there."""


class CellClient:
    """It believes in the daemon only while new heartbeats come, so it needs no shared clock."""

    def __init__(self, connection: Connection, operator: str) -> None:
        self._connection = connection
        self._operator = operator
        self._link = Link(connection, self._hear)
        self._subscribed: set[str] = set()
        self._unread: deque[tuple[str, Document]] = deque(maxlen=_MAX_UNREAD)
        self._heartbeats = 0
        self._offline = False
        self._stirred = asyncio.Event()

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with self._link:
            self._lost = asyncio.create_task(self._link.until_lost())
            self._lost.add_done_callback(lambda _: self._stirred.set())
            try:
                await self.subscribe("online")
                yield
            finally:
                self._lost.cancel()
                await asyncio.gather(self._lost, return_exceptions=True)

    async def subscribe(self, *names: str) -> None:
        for name in names:
            self._subscribed.add(name)
            await self._link.listen_to(name, qos=1)

    async def next(self) -> tuple[str, Document]:
        """The next message, as (topic below the cell's, document)."""
        await self._until(lambda: self._unread)
        return self._unread.popleft()

    async def state(self) -> Document:
        """The present state. What is retained counts only once a new heartbeat vouches for it."""
        heartbeats = self._heartbeats
        await self.subscribe("state")
        await self._until(
            lambda: self._heartbeats > heartbeats and self._has("state"), _STATE_WITHIN_S
        )
        return self._take("state")

    async def command(self, name: str, **fields: Any) -> Document:
        command_id = secrets.token_hex(8)
        reply = f"reply/{command_id}"
        await self.subscribe(reply)
        payload = json.dumps({"id": command_id, "operator": self._operator} | fields, default=str)
        await self._link.publish(self._connection.topic(f"cmd/{name}"), payload, qos=1)
        await self._until(lambda: self._has(reply), _REPLY_WITHIN_S)
        return self._take(reply)

    def _hear(self, message: Message) -> None:
        document = None
        with suppress(ValueError, RecursionError):
            document = json.loads(message.payload)
        # The embedded broker also sends what is retained for others' subscriptions.
        if message.name not in self._subscribed or not isinstance(document, dict):
            return
        if message.name == "online":
            self._offline = not document.get("online")
            self._heartbeats += not (self._offline or message.retained)
        else:
            self._unread.append((message.name, document))
        self._stirred.set()

    def _has(self, wanted: str) -> bool:
        return any(name == wanted for name, _ in self._unread)

    def _take(self, wanted: str) -> Document:
        """The newest message on this topic. The older ones go with it."""
        found = [item for item in self._unread if item[0] == wanted]
        for item in found:
            self._unread.remove(item)
        return found[-1][1]

    async def _until(self, ready: Callable[[], object], within_s: float | None = None) -> None:
        daemon = f"the daemon of the cell {self._connection.cell}"
        try:
            async with asyncio.timeout(within_s):
                while not ready():
                    if self._lost.done():
                        self._lost.result()
                    if self._offline:
                        raise UnreachableError(f"{daemon} is offline")
                    if await self._silent():
                        raise UnreachableError(f"{daemon} has been silent for {_SILENT_FOR_S} s")
        except TimeoutError:
            raise UnreachableError(f"{daemon} did not answer within {within_s:g} s") from None

    async def _silent(self) -> bool:
        self._stirred.clear()
        for _ in range(_SILENT_FOR_S):  # by seconds, so that a pause of our own counts as one
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stirred.wait(), 1)
            if self._stirred.is_set():
                return False
        return True


@asynccontextmanager
async def connect(connection: Connection, operator: str = "") -> AsyncIterator[CellClient]:
    client = CellClient(connection, operator)
    try:
        async with client.connected():
            yield client
    except aiomqtt.MqttError as error:
        message = f"the broker at {connection.address} cannot be reached: {error}"
        raise UnreachableError(message) from None
