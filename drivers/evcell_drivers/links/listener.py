"""A TCP server. asyncio sets TCP_NODELAY on each connection that it accepts."""

import asyncio
from collections.abc import Callable

from evcell_drivers.links import DeviceError
from evcell_drivers.links.worker import describe

_BACKLOG = 8  # also how many asyncio accepts in one turn, while the control loop waits


class TcpListener:
    def __init__(self, host: str, port: int, accept: Callable[[], asyncio.Protocol]) -> None:
        self._host = host
        self._port = port
        self._accept = accept
        self._turn = asyncio.Lock()
        self._server: asyncio.Server | None = None

    async def open(self) -> None:
        async with self._turn:
            if self._server is not None:
                return
            loop = asyncio.get_running_loop()
            try:
                self._server = await loop.create_server(
                    self._accept, self._host, self._port, backlog=_BACKLOG
                )
            except (OSError, ValueError) as error:
                raise DeviceError(f"{self._host}:{self._port}: {describe(error)}") from error

    async def close(self) -> None:
        """Stop accepting. Connections already made belong to their protocols."""
        async with self._turn:
            if self._server is not None:
                self._server.close()
                self._server = None
