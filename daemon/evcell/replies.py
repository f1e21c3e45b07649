"""Taking commands in turn, and each only once. A slow disk may delay one, but not for long."""

import asyncio
import logging
import sqlite3
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress

from evcell.allowance import Allowance, SparingLog
from evcell.commands import Abort, Command, Refusal, Request
from evcell.recorder import Recorder
from evcell.store import Document

_KEPT_IN_MEMORY = 5000
_REFUSALS_STORED_AT_ONCE = 5000
_REFUSALS_STORED_PER_S = 1 / 60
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
        self._in_hand: dict[str, asyncio.Task[Document]] = {}
        self._refusals_stored = Allowance(_REFUSALS_STORED_AT_ONCE, _REFUSALS_STORED_PER_S)
        self._refusal_log = SparingLog(logging.INFO, "command refused")

    async def to(self, request: Request) -> Document:
        """Carry out a command once, however often it comes, and give its reply."""
        if request.id in self._recent:
            return self._recent[request.id]
        if request.id not in self._in_hand:
            settle = self._out_of_turn if isinstance(request.content, Abort) else self._in_turn
            task = self._in_hand[request.id] = asyncio.create_task(settle(request))
            task.add_done_callback(lambda _: self._in_hand.pop(request.id))
        # A caller that gives up must not leave a command half carried out.
        return await asyncio.shield(self._in_hand[request.id])

    async def _in_turn(self, request: Request) -> Document:
        async with self.turn:
            try:
                if reply := await self._stored(request.id, _COMMAND_WAITS_FOR_STORE_S):
                    return reply
            except (sqlite3.Error, TimeoutError):
                message = "The store does not answer. Check the disk, and send it again."
                return Refusal("store-failed", message).reply(request.id)
            return await self._remember(await self._attempt(request))

    async def _out_of_turn(self, abort: Request) -> Document:
        with suppress(sqlite3.Error, TimeoutError):  # to abort twice is better than not at all
            if reply := await self._stored(abort.id, _ABORT_WAITS_FOR_STORE_S):
                return reply
        reply = await self._attempt(abort)
        if not reply["ok"]:
            async with self.turn:  # whoever has it may be starting the run that is meant
                reply = await self._attempt(abort)
        return await self._remember(reply)

    async def _attempt(self, request: Request) -> Document:
        try:
            if isinstance(request.content, Refusal):
                raise request.content
            if obstacle := request.obstacle():
                raise obstacle
            return {"id": request.id, "ok": True} | await self._carry_out(request.content)
        except Refusal as refusal:
            return refusal.reply(request.id)

    async def _stored(self, command_id: str, within_s: float) -> Document | None:
        """Raises TimeoutError or sqlite3.Error if the store cannot tell."""
        lookup = self._recorder.call(self._recorder.store.reply_to, self._cell, command_id)
        return await asyncio.wait_for(lookup, within_s)

    async def _remember(self, reply: Document) -> Document:
        self._recent[reply["id"]] = reply
        if len(self._recent) > _KEPT_IN_MEMORY:
            self._recent.popitem(last=False)
        if not reply["ok"]:
            error = reply["error"]
            self._refusal_log.write(id=reply["id"], code=error["code"], message=error["message"])
        # Refusals cost their sender nothing, so they could fill the disk.
        if reply["ok"] or self._refusals_stored.spend():
            self._recorder.write(self._store_if_first, reply)
            drained = asyncio.create_task(self._recorder.drain())
            await asyncio.wait([drained], timeout=_STORED_WITHIN_S)
        return reply

    def _store_if_first(self, reply: Document) -> None:
        """On the store's thread. An abort that did not wait for it may have been a repeat."""
        store = self._recorder.store
        if store.reply_to(self._cell, reply["id"]) is None:
            store.remember_reply(self._cell, reply)
