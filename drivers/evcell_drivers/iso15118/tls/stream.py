"""One TCP connection: first a handshake reads from it, and then it carries a protocol over TLS."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

from evcell_drivers.iso15118.approach import BrokenConnectionError
from evcell_drivers.iso15118.tls.channel import Channel, HandshakeError
from evcell_drivers.roles import Reason

_MAX_HANDSHAKE_BYTES = 64 << 10  # a chain of four certificates needs 4 KiB


class TlsStream(asyncio.Protocol):
    def __init__(
        self,
        on_connect: Callable[["TlsStream"], None],
        on_break: Callable[["TlsStream", str], None],
    ) -> None:
        self.heard_bytes = 0  # in the handshake
        self.lost = False
        self._on_connect, self._on_break = on_connect, on_break
        self._unread = bytearray()
        self._news = asyncio.Event()
        self._carried: tuple[asyncio.Protocol, _Encrypted] | None = None

    async def read(self) -> bytes:
        """More of the handshake, or nothing once the peer has gone."""
        while not (self._unread or self.lost):
            self._news.clear()
            await self._news.wait()
        if self.heard_bytes > _MAX_HANDSHAKE_BYTES:
            limit = f"{_MAX_HANDSHAKE_BYTES >> 10} KiB"
            raise HandshakeError(f"The vehicle sent over {limit} in the TLS handshake.")
        return self._take_unread()

    def carry(self, protocol: asyncio.Protocol, channel: Channel) -> None:
        """The first request may have come with the end of the handshake, and so may the close."""
        transport = _Encrypted(self.wire, channel)
        self._carried = protocol, transport
        protocol.connection_made(transport)
        self.data_received(self._take_unread())
        if self.lost:
            self.connection_lost(None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.wire = cast(asyncio.Transport, transport)
        self._on_connect(self)

    def data_received(self, data: bytes) -> None:
        if self._carried is not None:
            protocol, transport = self._carried
            transport.deliver(data, protocol)
            return
        self.heard_bytes += len(data)
        self._unread += data
        self._news.set()
        if self.heard_bytes > _MAX_HANDSHAKE_BYTES:
            self.wire.abort()

    def pause_writing(self) -> None:
        if self._carried is not None:
            self._carried[0].pause_writing()

    def resume_writing(self) -> None:
        if self._carried is not None:
            self._carried[0].resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._news.set()
        if self._carried is None:
            return
        protocol, transport = self._carried
        if cause := transport.fault:
            self._on_break(self, cause)
            exc = BrokenConnectionError(Reason("tls-failed", cause))
        protocol.connection_lost(exc)

    def _take_unread(self) -> bytes:
        data, self._unread = bytes(self._unread), bytearray()
        return data


class _Encrypted(asyncio.Transport):
    """What the carried protocol takes for its connection."""

    def __init__(self, wire: asyncio.Transport, channel: Channel) -> None:
        super().__init__()
        self._wire, self._channel = wire, channel

    @property
    def fault(self) -> str | None:
        return self._channel.fault

    def deliver(self, data: bytes, protocol: asyncio.Protocol) -> None:
        if plain := self._channel.decrypt(data):
            protocol.data_received(plain)
        self._flush()
        if self._channel.ended:
            self.close()

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if not self.is_closing():
            self._channel.encrypt(bytes(data))
            self._flush()

    def close(self) -> None:
        self._channel.say_goodbye()
        self._flush()
        self._wire.close()

    def abort(self) -> None:
        self._wire.abort()

    def is_closing(self) -> bool:
        return self._wire.is_closing()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._wire.get_extra_info(name, default)

    def _flush(self) -> None:
        if (output := self._channel.take_output()) and not self.is_closing():
            self._wire.write(output)
