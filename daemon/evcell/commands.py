"""Operators' commands, from the bytes of a message to a checked request."""

import json
import re
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from evcell.config import NAME_PATTERN
from evcell_drivers.inputs import InputError, Model, unknown, validate

MAX_PAYLOAD_BYTES = 64 * 1024
MAX_NESTING = 8

_ID_IN_RAW_JSON = re.compile(rb'"id"\s*:\s*"(%s)"' % NAME_PATTERN.encode())


class Refusal(Exception):  # noqa: N818
    """A command is not carried out, and changes nothing."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def reply(self, command_id: str) -> dict[str, Any]:
        return {"id": command_id, "ok": False, "error": {"code": self.code, "message": str(self)}}


class Command(Model):
    id: str
    operator: str = Field(min_length=1, max_length=100, pattern=r"\S")


class Start(Command):
    sequence: str
    params: dict[str, Any] = Field(default_factory=dict)


class Answer(Command):
    prompt_id: str
    answer: str
    params: dict[str, Any] = Field(default_factory=dict)


class Abort(Command):
    pass


class Reset(Command):
    pass


class Resume(Command):
    pass


_COMMANDS: dict[str, type[Command]] = {
    "start": Start,
    "answer": Answer,
    "abort": Abort,
    "reset": Reset,
    "resume": Resume,
}


@dataclass(frozen=True)
class Request:
    id: str
    content: Command | Refusal


def parse(name: str, payload: bytes, *, retained: bool = False) -> Request | None:
    """Return None only when there is no id to reply to."""
    try:
        document = _decode(payload)
    except Refusal as refusal:
        found = _ID_IN_RAW_JSON.search(payload[:MAX_PAYLOAD_BYTES] + payload[-1024:])
        return Request(found[1].decode(), refusal) if found else None
    id = document.get("id") if isinstance(document, dict) else None
    if not (isinstance(id, str) and re.fullmatch(NAME_PATTERN, id)):
        return None
    if retained:
        return Request(id, Refusal("retained", "A retained command may be old, so it is refused."))
    if name not in _COMMANDS:
        return Request(id, Refusal("unknown-command", unknown("command", name, _COMMANDS)))
    try:
        return Request(id, validate(_COMMANDS[name], document))
    except InputError as error:
        return Request(id, Refusal("bad-command", str(error)))


def _decode(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise Refusal("too-large", f"The payload is over the limit of {MAX_PAYLOAD_BYTES} bytes.")
    too_deep = Refusal("bad-command", f"The payload is nested deeper than {MAX_NESTING} levels.")
    try:
        document = json.loads(payload)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise Refusal("bad-command", f"The payload is not valid JSON: {error}") from None
    if _nested_beyond(document, MAX_NESTING):
        raise too_deep
    return document


def _nested_beyond(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_nested_beyond(item, levels - 1) for item in items)
