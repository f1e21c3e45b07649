"""Commands that wait for the supervisor, which takes them one at a time and in order.

An abort has a place in that line like any other, so it ends a run whose start is still ahead of
it. But whenever a run is going, it is carried out at once. Its place then only marks which starts
were sent before it: those are refused, as they would have been had it waited.
"""

import asyncio
import logging
from collections import OrderedDict, deque
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

from evcell.allowance import Allowance, SparingLog
from evcell.commands import (
    MAX_PAYLOAD_BYTES,
    Abort,
    Refusal,
    Request,
    Resume,
    Start,
    parse,
    skim_id,
)
from evcell.mqtt.checks import Checks
from evcell.mqtt.connection import RETAINED_SUFFIX
from evcell.mqtt.control import Control
from evcell.mqtt.heartbeat import Heartbeat
from evcell.mqtt.link import Message
from evcell.mqtt.outbox import Outbox

MAX_WAITING = 500
COMMANDS_PER_S = 50

_BYTES_PER_COMMAND = 8192  # a longer one counts as several, since parsing it takes as long
_MAX_ABORT_BYTES = 2048  # any abort fits, unless it is padded


@dataclass(frozen=True, eq=False)
class _Waiting:
    request: Request
    sent_after_s: float


@dataclass(frozen=True)
class _HeardAbort:
    request: Request
    sent_before_s: float

    def may_follow(self, waiting: _Waiting) -> bool:
        return waiting.sent_after_s <= self.sent_before_s


class Inbox:
    def __init__(self, control: Control, heartbeat: Heartbeat, outbox: Outbox) -> None:
        self.checks = Checks(control, outbox)
        self._control = control
        self._heartbeat = heartbeat
        self._outbox = outbox
        self._allowance = Allowance(MAX_WAITING, COMMANDS_PER_S)
        self._line: deque[_Waiting] = deque()
        self._extra: _Waiting | None = None  # the one abort that is in line beyond the limits
        self._aborts: OrderedDict[str, _HeardAbort] = OrderedDict()  # whose place has not come
        self._overtaker: _HeardAbort | None = None  # carried out, and its place has not come
        self._repeated_ids: deque[str] = deque(maxlen=50)  # not worth trying out of turn again
        self._overtaking = asyncio.Lock()
        self._line_grew = asyncio.Event()
        self._abort_heard = asyncio.Event()
        self._ignored_log = SparingLog(logging.WARNING, "command ignored")
        self._overload_log = SparingLog(logging.WARNING, "too many commands")

    def take(self, message: Message) -> None:
        """Give a command its place in line, or refuse it at once."""
        if not message.payload:  # it clears a retained command
            return
        if message.name.removesuffix(RETAINED_SUFFIX) == "cmd/check":
            self._take_check(message)
            return
        has_room = len(self._line) < MAX_WAITING and self._allowance.spend(_cost_of(message))
        request = self.take_abort(message) or (_parse(message) if has_room else None)
        if request:
            waiting = _Waiting(request, self._heartbeat.echo_s)
            if not has_room:
                self._replace_extra(waiting)
            self._line.append(waiting)
            self._line_grew.set()
        elif not has_room and (command_id := skim_id(message.payload)):
            self._rebuff(command_id)
        else:
            self._ignored_log.write(cause="it has no readable id", topic=message.name[:64])

    def _take_check(self, message: Message) -> None:
        if not self.checks.admit(_cost_of(message)):
            if check_id := skim_id(message.payload):
                self.checks.rebuff(check_id)
        elif request := _parse(message):
            self.checks.add(request)
        else:
            self._ignored_log.write(cause="it has no readable id", topic=message.name)

    def take_abort(self, message: Message) -> Request | None:
        """Let it overtake, if it is a well-formed abort. It may come here ahead of `take`."""
        if message.name != "cmd/abort" or len(message.payload) > _MAX_ABORT_BYTES:
            return None
        request = _parse(message)
        if not (request and isinstance(request.content, Abort)):
            return None
        if request.id in self._repeated_ids:
            return request
        self._aborts[request.id] = _HeardAbort(request, self._heartbeat.uptime_s)
        if len(self._aborts) > MAX_WAITING:
            self._aborts.popitem(last=False)
        self._abort_heard.set()
        return request

    async def serve_line(self) -> NoReturn:
        while True:
            await self._overtake()  # the last command may have started a run
            if self._line:
                await self._serve(self._line.popleft())
            else:
                self._line_grew.clear()
                await self._line_grew.wait()

    async def serve_aborts(self) -> NoReturn:
        while True:
            await self._abort_heard.wait()
            self._abort_heard.clear()
            await self._overtake()

    async def _overtake(self) -> None:
        async with self._overtaking:
            while self._aborts and self._control.abortable:
                _, abort = self._aborts.popitem(last=False)
                reply = await self._control.handle(abort.request)
                if self._control.abortable:  # it was a repeat, and is answered in its place
                    self._repeated_ids.append(abort.request.id)
                else:
                    self._overtaker = abort
                    self._outbox.reply(reply, urgent=True)

    async def _serve(self, waiting: _Waiting) -> None:
        # An abort that was surely sent earlier has had its place, or lost it in the broker.
        self._aborts = OrderedDict(
            (id, abort)
            for id, abort in self._aborts.items()
            if id != waiting.request.id and abort.may_follow(waiting)
        )
        if overtaker := self._overtaker:
            if not overtaker.may_follow(waiting):
                self._overtaker = None
            elif overtaker.request == waiting.request:
                self._overtaker = None
                return  # it has had its reply
        request = replace(waiting.request, obstacle=partial(self._obstacle_to, waiting))
        self._outbox.reply(await self._control.handle(request))
        if waiting is self._extra:
            await asyncio.sleep(1 / COMMANDS_PER_S)  # so that aborts too have a limit

    def _obstacle_to(self, waiting: _Waiting) -> Refusal | None:
        """On the control loop, just before the command would be carried out."""
        command = waiting.request.content
        if isinstance(command, Abort) and self._control.abortable:
            return None
        if self._heartbeat.away_since(waiting.sent_after_s):
            message = "It may have waited while the daemon was away. Send it anew, with a new id."
            return Refusal("stale", message)
        if self._heartbeat.rival_is_live and not isinstance(command, Abort):
            return Refusal("two-daemons", "Another daemon uses this cell's name. Stop one of them.")
        if self._overtaker and isinstance(command, Start | Resume):
            return Refusal("busy", "A run was going when it was sent, and has since been aborted.")
        return None

    def _replace_extra(self, abort: _Waiting) -> None:
        """The newest abort always gets a place, for it comes after every start in the line."""
        older, self._extra = self._extra, abort
        if older and older in self._line:
            self._line.remove(older)
            if not (self._overtaker and self._overtaker.request == older.request):
                self._rebuff(older.request.id)

    def _rebuff(self, command_id: str) -> None:
        self._overload_log.write(id=command_id)
        message = "Too many commands are coming. Send it again later, with the same id."
        self._outbox.rebuff(Refusal("overloaded", message).reply(command_id))


def _parse(message: Message) -> Request | None:
    retained = message.retained or message.name.endswith(RETAINED_SUFFIX)
    return parse(message.name.removeprefix("cmd/"), message.payload, retained=retained)


def _cost_of(message: Message) -> int:
    size_bytes = len(message.payload)
    return 1 if size_bytes > MAX_PAYLOAD_BYTES else 1 + size_bytes // _BYTES_PER_COMMAND
