"""The first reply to each command id. A slow disk may delay a command, but not for long."""

import asyncio
from collections import OrderedDict

from evcell.recorder import Recorder
from evcell.store import Document

_KEPT_IN_MEMORY = 1000
_STORED_WITHIN_S = 0.5


class Replies:
    def __init__(self, recorder: Recorder, cell: str) -> None:
        self._recorder = recorder
        self._cell = cell
        self._recent: OrderedDict[str, Document] = OrderedDict()

    async def first_to(self, command_id: str, within_s: float) -> Document | None:
        """Raises TimeoutError or sqlite3.Error if the store cannot tell."""
        if command_id in self._recent:
            return self._recent[command_id]
        lookup = self._recorder.call(self._recorder.store.reply_to, self._cell, command_id)
        return await asyncio.wait_for(lookup, within_s)

    async def remember(self, reply: Document) -> None:
        self._recent[reply["id"]] = reply
        if len(self._recent) > _KEPT_IN_MEMORY:
            self._recent.popitem(last=False)
        self._recorder.write(self._recorder.store.remember_reply, self._cell, reply)
        await asyncio.wait([asyncio.create_task(self._recorder.drain())], timeout=_STORED_WITHIN_S)
