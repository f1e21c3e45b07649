"""A client of one cell, for the command line and the demo's operator."""

import asyncio
import json
import secrets
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt

from evcell.mqtt.connection import Connection

Document = dict[str, Any]

_STATE_WITHIN_S = 5.0
_REPLY_WITHIN_S = 60.0  # a reset runs the whole shutdown routine first


class UnreachableError(ConnectionError):
    """The broker or the daemon is not there."""


class CellClient:
    def __init__(self, connection: Connection, client: aiomqtt.Client, operator: str) -> None:
        self._connection = connection
        self._client = client
        self._operator = operator
        self._unread: deque[tuple[str, Document]] = deque()

    async def subscribe(self, *names: str) -> None:
        for name in names:
            await self._client.subscribe(self._connection.topic(name), qos=1)

    async def next(self) -> tuple[str, Document]:
        """The next message, as (topic below the cell's, document)."""
        return self._unread.popleft() if self._unread else await self._receive()

    async def state(self) -> Document:
        """The present state, provided that the daemon is there to vouch for it."""
        await self.subscribe("online")
        await self._await("online", _STATE_WITHIN_S)
        await self.subscribe("state")
        return await self._await("state", _STATE_WITHIN_S)

    async def command(self, name: str, **fields: Any) -> Document:
        command_id = secrets.token_hex(8)
        await self.subscribe(f"reply/{command_id}")
        payload = json.dumps({"id": command_id, "operator": self._operator} | fields, default=str)
        await self._client.publish(self._connection.topic(f"cmd/{name}"), payload, qos=1)
        return await self._await(f"reply/{command_id}", _REPLY_WITHIN_S)

    async def _await(self, wanted: str, within_s: float) -> Document:
        try:
            async with asyncio.timeout(within_s):
                while (message := await self._receive())[0] != wanted:
                    self._unread.append(message)
                return message[1]
        except TimeoutError:
            cell = self._connection.cell
            raise UnreachableError(
                f"the cell {cell} did not answer within {within_s:g} s"
            ) from None

    async def _receive(self) -> tuple[str, Document]:
        message = await anext(self._client.messages)
        name, document = self._connection.name_of(message), json.loads(message.payload)
        if name == "online" and not document["online"]:
            raise UnreachableError(f"the daemon of the cell {self._connection.cell} is offline")
        return name, document


@asynccontextmanager
async def connect(connection: Connection, operator: str = "") -> AsyncIterator[CellClient]:
    try:
        async with connection.client() as client:
            yield CellClient(connection, client, operator)
    except aiomqtt.MqttError as error:
        address = f"{connection.host}:{connection.port}"
        raise UnreachableError(f"the broker at {address} cannot be reached: {error}") from None
