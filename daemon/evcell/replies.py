"""Taking commands in turn, and each only once. A slow disk may delay one, but not for long."""

import asyncio
import sqlite3
from collections import OrderedDict
from collections.abc import Awaitable, Callable

import structlog

from evcell.commands import Abort, Command, Refusal, Request
from evcell.recorder import Recorder
from evcell.store import Document

log = structlog.get_logger()

_KEPT_IN_MEMORY = 1000
_STORED_WITHIN_S = 0.5
_ABORT_WAITS_FOR_STORE_S = 0.1
_COMMAND_WAITS_FOR_STORE_S = 2.0


class Replies:
    def __init__(
        self, recorder: Recorder, cell: str, carry_out: Callable[[Command], Awaitable[Document]]
    ) -> None:
        self.turn = asyncio.Lock()  # held while a command is carried out
        self._recorder = recorder
        self._cell = cell
        self._carry_out = carry_out
        self._recent: OrderedDict[str, Document] = OrderedDict()

    async def to(self, request: Request) -> Document:
        """Carry out a command once, however often it comes, and give its reply."""
        aborting = isinstance(request.content, Abort)
        async with self.turn:
            try:
                within_s = _ABORT_WAITS_FOR_STORE_S if aborting else _COMMAND_WAITS_FOR_STORE_S
                if reply := await self._first_to(request.id, within_s):
                    return reply
            except (sqlite3.Error, TimeoutError):
                if not aborting:  # to abort twice is better than not at all
                    message = "The store does not answer. Check the disk, and send it again."
                    return Refusal("store-failed", message).reply(request.id)
            try:
                if isinstance(request.content, Refusal):
                    raise request.content
                reply = {"id": request.id, "ok": True} | await self._carry_out(request.content)
            except Refusal as refusal:
                reply = refusal.reply(request.id)
                log.info("command refused", id=request.id, **reply["error"])
            await self._remember(reply)
            return reply

    async def _first_to(self, command_id: str, within_s: float) -> Document | None:
        """Raises TimeoutError or sqlite3.Error if the store cannot tell."""
        if command_id in self._recent:
            return self._recent[command_id]
        lookup = self._recorder.call(self._recorder.store.reply_to, self._cell, command_id)
        return await asyncio.wait_for(lookup, within_s)

    async def _remember(self, reply: Document) -> None:
        self._recent[reply["id"]] = reply
        if len(self._recent) > _KEPT_IN_MEMORY:
            self._recent.popitem(last=False)
        self._recorder.write(self._recorder.store.remember_reply, self._cell, reply)
        await asyncio.wait([asyncio.create_task(self._recorder.drain())], timeout=_STORED_WITHIN_S)
