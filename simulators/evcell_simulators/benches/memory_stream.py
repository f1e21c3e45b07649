"""A TCP connection in memory."""

import asyncio
from typing import Any


class _End(asyncio.Transport):
    """As on a socket, what was written before a close still arrives."""

    peer: "_End"

    def __init__(self, protocol: asyncio.Protocol) -> None:
        super().__init__({"peername": ("memory", 0), "sockname": ("memory", 0)})
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._closing = False

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if not self._closing:
            self._loop.call_soon(self.peer._receive, bytes(data))

    def _receive(self, data: bytes) -> None:
        if not self._closing:
            self._protocol.data_received(data)

    def _receive_end(self) -> None:
        if not self._closing and not self._protocol.eof_received():
            self.close()

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._loop.call_soon(self._protocol.connection_lost, None)
            self._loop.call_soon(self.peer._receive_end)

    def abort(self) -> None:
        self.close()

    def get_write_buffer_size(self) -> int:
        return 0


def connect(server: asyncio.Protocol, client: asyncio.Protocol) -> asyncio.Transport:
    """Join two protocols, and return the client's transport."""
    server_end, client_end = _End(server), _End(client)
    server_end.peer, client_end.peer = client_end, server_end
    server.connection_made(server_end)
    client.connection_made(client_end)
    return client_end
