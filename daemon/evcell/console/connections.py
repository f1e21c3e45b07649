"""Accepting connections, within a limit.

Without one, clients that connect and stay would use up the process's descriptors. Then nobody else
could connect, not even to abort, and no file could be read.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from evcell.console.logins import Logins

MAX_CONNECTIONS = 500  # about half of the descriptors that a service has by default


class Connections:
    def __init__(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        listener.setblocking(False)
        self._listener = listener
        self._tls = tls
        self._open: dict[int, socket.socket] = {}  # by descriptor, oldest first
        self._logged_in: set[int] = set()
        self._starting: set[asyncio.Task[None]] = set()

    def sparing(self, logins: Logins) -> Middleware:
        """A connection that has carried a login is the last to make way."""

        @web.middleware
        async def note(request: web.Request, handler: Handler) -> web.StreamResponse:
            if logins.operator(request) and (connection := request.get_extra_info("socket")):
                self._logged_in.add(connection.fileno())
            return await handler(request)

        return note

    async def accept(self, protocol: Callable[[], asyncio.Protocol]) -> NoReturn:
        loop = asyncio.get_running_loop()

        async def start(connection: socket.socket) -> None:
            with suppress(OSError):  # the TLS handshake failed
                await loop.connect_accepted_socket(protocol, connection, ssl=self._tls)

        while True:
            connection, _ = await loop.sock_accept(self._listener)
            self._make_room()
            self._open[connection.fileno()] = connection
            task = asyncio.create_task(start(connection))
            self._starting.add(task)
            task.add_done_callback(self._starting.discard)
            await asyncio.sleep(0)  # accepting does not yield while others wait to connect

    async def close(self) -> None:
        for task in self._starting:
            task.cancel()
        await asyncio.gather(*self._starting, return_exceptions=True)
        self._listener.close()

    def _make_room(self) -> None:
        self._open = {number: each for number, each in self._open.items() if each.fileno() >= 0}
        self._logged_in.intersection_update(self._open)
        if len(self._open) >= MAX_CONNECTIONS:
            oldest = min(self._open, key=self._logged_in.__contains__)
            with suppress(OSError):  # its transport sees the end, and closes it
                self._open.pop(oldest).shutdown(socket.SHUT_RDWR)
