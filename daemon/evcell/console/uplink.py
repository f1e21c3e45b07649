"""The console's connection to the broker: documents come in, and commands go out."""

import asyncio
import json
import math
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import aiomqtt

from evcell.console.feed import Feed
from evcell.console.problems import Problem
from evcell.mqtt.connection import Connection
from evcell.mqtt.link import Link, Message
from evcell.store import UNREADABLE, Document, Reader
from evcell_drivers.inputs import InputError

_TOPICS = ("state", "result", "event", "telemetry")
_RECONNECT_AFTER_S = 0.5
_TELL_LINK_EVERY_S = 0.5
_SILENT_AFTER_S = 2.5  # five heartbeats
_AWAY_AFTER_S = 10.0
_LINK_WITHIN_S = 3.0
_REPLY_WITHIN_S = 60.0  # a reset runs the whole shutdown routine first
_STORED_WITHIN_S = 2.0
_MAX_COMMANDS_WAITING = 50
_LOOK_EVERY_S = 0.05


class Uplink:
    def __init__(self, connection: Connection, data_dir: Path, feed: Feed) -> None:
        self._connection = connection
        self._data_dir = data_dir
        self._feed = feed
        self._link: Link | None = None
        self._heartbeat_s = -math.inf
        self._instance: object = None
        self._missed_events = asyncio.Event()
        self._waiting: dict[asyncio.Future[Document], str] = {}  # the topic of each reply

    def chores(self) -> list[Callable[[], Coroutine[None, None, NoReturn]]]:
        return [self._stay_connected, self._keep_telling, self._catch_up]

    async def command(self, name: str, payload: Document) -> Document:
        """The daemon's reply."""
        abort = name == "abort"
        if len(self._waiting) >= _MAX_COMMANDS_WAITING and not abort:
            raise Problem(429, "overloaded", "Too many commands await their replies.")
        reply: asyncio.Future[Document] = asyncio.get_running_loop().create_future()
        self._waiting[reply] = f"reply/{payload['id']}"
        try:
            # A daemon that is only slow still obeys an abort, so that goes out regardless.
            link = await self._ready_link(needs_daemon=not abort)
            text = json.dumps(payload, ensure_ascii=False, separators=(",", ":"))
            with suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_REPLY_WITHIN_S):
                    await link.publish(self._connection.topic(f"cmd/{name}"), text, qos=1)
                    while not reply.done():
                        await asyncio.wait([reply], timeout=_AWAY_AFTER_S)
                        if link is not self._link or self._silent_s > _AWAY_AFTER_S:
                            break
            if reply.done():
                return reply.result()
            message = "The daemon did not reply. The command was sent, and may yet take effect."
            raise Problem(503, "no-reply", message)
        finally:
            del self._waiting[reply]

    @property
    def _silent_s(self) -> float:
        return time.monotonic() - self._heartbeat_s

    async def _ready_link(self, *, needs_daemon: bool) -> Link:
        for _ in range(round(_LINK_WITHIN_S / _LOOK_EVERY_S)):
            if self._link and (self._silent_s < _SILENT_AFTER_S or not needs_daemon):
                return self._link
            await asyncio.sleep(_LOOK_EVERY_S)
        absent = "daemon" if self._link else "broker"
        raise Problem(503, "daemon-away", f"The {absent} is away. The command was not sent.")

    async def _stay_connected(self) -> NoReturn:
        while True:
            # The daemon logs why its broker is away, and the page shows that it is.
            with suppress(aiomqtt.MqttError, InputError, OSError):
                async with Link(self._connection, self._hear) as link:
                    for name in ("reply/+", *_TOPICS, "online"):
                        await link.listen_to(name, qos=1)
                    self._link = link
                    self._tell_link()
                    await link.until_lost()
            self._link, self._heartbeat_s, self._instance = None, -math.inf, None
            self._tell_link()
            await asyncio.sleep(_RECONNECT_AFTER_S)

    async def _keep_telling(self) -> NoReturn:
        while True:
            self._tell_link()
            await asyncio.sleep(_TELL_LINK_EVERY_S)

    def _tell_link(self) -> None:
        broker = self._link is not None
        daemon = broker and self._silent_s < _SILENT_AFTER_S
        self._feed.take("link", {"broker": broker, "daemon": daemon})

    def _hear(self, message: Message) -> None:
        try:
            # A browser cannot parse NaN, and would lose the whole message.
            document = json.loads(message.payload, parse_constant=lambda _: None)
        except (ValueError, RecursionError):
            return
        if not isinstance(document, dict):
            return
        if message.name in _TOPICS:
            self._feed.take(message.name, document)
        elif message.name == "online" and not message.retained:  # that may outlive its daemon
            self._hear_heartbeat(document)
        for reply, topic in self._waiting.items():
            if topic == message.name and not reply.done():
                reply.set_result(document)

    def _hear_heartbeat(self, document: Document) -> None:
        online, was_silent = bool(document.get("online")), self._silent_s >= _SILENT_AFTER_S
        self._heartbeat_s = time.monotonic() if online else -math.inf
        if online and (was_silent or document.get("instance") != self._instance):
            self._instance = document.get("instance")
            self._missed_events.set()
        if was_silent or not online:
            self._tell_link()

    async def _catch_up(self) -> NoReturn:
        """Events are not retained, so those from while we or the daemon were away are read."""
        while True:
            await self._missed_events.wait()
            self._missed_events.clear()
            await self._read_events()
            await asyncio.sleep(_STORED_WITHIN_S)  # for one that was on its way to the disk
            await self._read_events()

    async def _read_events(self) -> None:
        def read(run_id: str) -> list[Document]:
            with Reader(self._data_dir) as store:
                return store.events(run_id)

        with suppress(InputError, *UNREADABLE):  # the live view goes on without them
            if run_id := self._feed.run_id:
                stored = await asyncio.to_thread(read, run_id)
                if run_id == self._feed.run_id:
                    self._feed.catch_up(run_id, stored)
