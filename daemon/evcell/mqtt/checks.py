"""`cmd/check` has a line and a rate of its own, so a busy form takes nothing from a command."""

import asyncio
from typing import NoReturn

from evcell.allowance import Allowance
from evcell.commands import Refusal, Request
from evcell.mqtt.control import Control
from evcell.mqtt.outbox import Outbox

MAX_WAITING = 50
CHECKS_PER_S = 10


class Checks:
    def __init__(self, control: Control, outbox: Outbox) -> None:
        self._control = control
        self._outbox = outbox
        self._allowance = Allowance(MAX_WAITING, CHECKS_PER_S)
        self._line: asyncio.Queue[Request] = asyncio.Queue(MAX_WAITING)

    def admit(self, cost: int) -> bool:
        return not self._line.full() and self._allowance.spend(cost)

    def add(self, request: Request) -> None:
        self._line.put_nowait(request)

    def rebuff(self, check_id: str) -> None:
        message = "Too many checks are coming. Send it again later."
        self._outbox.rebuff(Refusal("overloaded", message).reply(check_id))

    async def serve(self) -> NoReturn:
        while True:
            self._outbox.reply(await self._control.check(await self._line.get()))
