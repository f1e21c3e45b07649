"""Between the supervisor and the broker.

It runs on an event loop other than the control loop, and all that passes between them is
bounded, so a slow or absent broker cannot stall a test.
"""

import asyncio
import json
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import aiomqtt
import structlog

from evcell.commands import Request, parse
from evcell.journal import system_utc
from evcell.mqtt.connection import Connection
from evcell.store import Document

log = structlog.get_logger()

HEARTBEAT_S = 5.0

_RETAINED = ("online", "result", "state")
_MAX_OUTBOX = 1000
_RECONNECT_AFTER_S = 1.0
_FAREWELL_WITHIN_S = 3.0


class Gateway:
    def __init__(
        self, connection: Connection, handle: Callable[[Request], Awaitable[Document]]
    ) -> None:
        self._connection = connection
        self._handle = handle
        self._loop = asyncio.get_running_loop()
        self._outbox: deque[tuple[str, Document]] = deque(maxlen=_MAX_OUTBOX)
        self._telemetry: Document | None = None  # only the newest is worth sending
        self._retained: dict[str, Document] = {}
        self._mail = asyncio.Event()
        self._sent = asyncio.Event()
        self.connected = asyncio.Event()  # and subscribed

    def publish(self, name: str, document: Document) -> None:
        """From any thread."""
        with suppress(RuntimeError):  # our loop has closed
            self._loop.call_soon_threadsafe(self._post, name, document)

    def _post(self, name: str, document: Document) -> None:
        if name in _RETAINED:
            self._retained[name] = document
        if name == "telemetry":
            self._telemetry = document
        else:
            self._outbox.append((name, document))
            self._sent.clear()
        self._mail.set()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(self._stay_connected()), asyncio.create_task(self._beat())]
        try:
            yield
        finally:
            tasks[1].cancel()
            await asyncio.sleep(0)  # for what the control loop has just published
            self._post("online", {"online": False})
            with suppress(TimeoutError):
                if self.connected.is_set():
                    await asyncio.wait_for(self._sent.wait(), _FAREWELL_WITHIN_S)
            tasks[0].cancel()
            await asyncio.wait(tasks, timeout=_FAREWELL_WITHIN_S)

    async def _beat(self) -> None:
        while True:
            utc = system_utc().isoformat(timespec="seconds")
            self._post("online", {"online": True, "utc": utc, "heartbeat_s": HEARTBEAT_S})
            await asyncio.sleep(HEARTBEAT_S)

    async def _stay_connected(self) -> None:
        connection, reported = self._connection, False
        will = aiomqtt.Will(connection.topic("online"), b'{"online": false}', qos=1, retain=True)
        while True:
            try:
                async with connection.client(will) as client, asyncio.TaskGroup() as tasks:
                    await client.subscribe(connection.topic("cmd/+"), qos=1)
                    self._renew_retained()
                    tasks.create_task(self._send(client))
                    tasks.create_task(self._receive(client))
                    self.connected.set()
                    reported = False
            except* Exception as errors:
                if not reported:
                    address = f"{connection.host}:{connection.port}"
                    log.warning("broker lost", broker=address, cause=str(errors.exceptions[0]))
                reported = True
            self.connected.clear()
            await asyncio.sleep(_RECONNECT_AFTER_S)

    def _renew_retained(self) -> None:
        """A restarted broker has forgotten them, and older states would only mislead."""
        others = [item for item in self._outbox if item[0] not in _RETAINED]
        self._outbox.clear()
        self._outbox.extend(others)
        for name in _RETAINED:
            if name in self._retained:
                self._post(name, self._retained[name])

    async def _send(self, client: aiomqtt.Client) -> None:
        topic = self._connection.topic
        while True:
            self._mail.clear()
            while self._outbox:
                name, document = self._outbox.popleft()
                payload = json.dumps(document)
                await client.publish(topic(name), payload, qos=1, retain=name in _RETAINED)
            self._sent.set()
            telemetry, self._telemetry = self._telemetry, None
            if telemetry:
                await client.publish(topic("telemetry"), json.dumps(telemetry))
            await self._mail.wait()

    async def _receive(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            name = self._connection.name_of(message).removeprefix("cmd/")
            if request := parse(name, message.payload, retained=message.retain):
                self._post(f"reply/{request.id}", await self._handle(request))
            elif message.payload:  # an empty one clears a retained command
                log.warning("command ignored", cause="it has no readable id", command=name[:64])
