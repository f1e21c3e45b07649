"""The vehicle's connection to the charger: one request at a time, each with a time-out."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar, cast

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.exi import DecodeError, Element

Dial = Callable[[Callable[[], asyncio.Protocol]], Awaitable[object]]
ResponseT = TypeVar("ResponseT", bound=Element)

_DIAL_ATTEMPTS = 20
_DIAL_PERIOD_S = 1.0


class ExchangeError(Exception):
    """The exchange cannot go on."""


class Connection(asyncio.Protocol):
    def __init__(self, segment_bytes: int) -> None:
        self._segment_bytes = segment_bytes
        self._transport: asyncio.Transport | None = None
        self._stream = v2gtp.MessageStream()
        self._answer: asyncio.Future[Element | None] | None = None

    async def open(self, dial: Dial) -> None:
        for _ in range(_DIAL_ATTEMPTS):
            try:
                await dial(lambda: self)
            except OSError:
                await asyncio.sleep(_DIAL_PERIOD_S)
            else:
                return
        raise ExchangeError("no charger listens")

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()

    async def ask(self, request: Element, kind: type[ResponseT], timeout_s: float) -> ResponseT:
        if self._transport is None:
            raise ExchangeError("the connection is lost")
        loop = asyncio.get_running_loop()
        self._answer = loop.create_future()
        timer = loop.call_later(timeout_s, self._settle, None)
        try:
            frame = v2gtp.frame(request)
            for start in range(0, len(frame), self._segment_bytes):
                self._transport.write(frame[start : start + self._segment_bytes])
            response = await self._answer
        finally:
            timer.cancel()
        if not isinstance(response, kind):
            raise ExchangeError(f"no {kind.__name__} came")
        return response

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        try:
            for message in self._stream.feed(data):
                self._settle(message)
        except DecodeError:
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._settle(None)

    def _settle(self, answer: Element | None) -> None:
        if self._answer is not None and not self._answer.done():
            self._answer.set_result(answer)
