"""The transaction log as text for people. What came from a vehicle is shown as a JSON string."""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from evcell.store import Document
from evcell.store.frames import LEFT_OUT
from evcell_drivers.traffic import Layer

HEADING = f"{'frame':>7} {'time_s':>12}  layer  from     message"

# What a line shows of a V2GTP message, wherever in it they are.
_KEY_FIELDS = re.compile(
    r"""ResponseCode | ProtocolNamespace | EV(CC|SE)ID | ServiceID | ParameterSetID
    | \w*AuthorizationServices? | EV(SE)?Processing | ChargeProgress | ChargingSession
    | EVSENotification | EVTermination\w+ | PresentSOC
    | EV(SE)?(Present|Target)(Voltage|Current) | EV(SE)?Maximum(Charge|Discharge)Power""",
    re.VERBOSE,
)
_UNITS = {"Voltage": "V", "Current": "A", "Power": "W", "SOC": "%"}
_PLAIN_WORD = re.compile(r"[\w:.%/-]+", re.ASCII)
_MAX_VALUE_CHARS = 200


def without_repeats(frames: Iterable[Document]) -> Iterator[Document]:
    """Of a run of requests and responses that differ only in numbers, the first and last pair."""
    last_gist: dict[str, object] = {}
    held: deque[Document] = deque(maxlen=2)
    for frame in frames:
        if frame["layer"] == Layer.V2GTP and frame["message"] not in (None, LEFT_OUT):
            words = [leaf for leaf in _leaves(frame["fields"]) if isinstance(leaf[1], str | bool)]
            gist = frame["message"], words, frame["vehicle"]
            repeats, last_gist[frame["direction"]] = last_gist.get(frame["direction"]) == gist, gist
            if repeats:
                held.append(frame)
                continue
        yield from held
        held.clear()
        yield frame
    yield from held


def listing(frames: Iterable[Document], *, full: bool, mark_repeats: bool) -> Iterator[str]:
    yield HEADING
    last_number = 0
    for frame in frames:
        if mark_repeats and (repeats := frame["number"] - last_number - 1):
            yield f"{'':>38}({repeats} more like these)"
        last_number = frame["number"]
        yield _line(frame)
        if full:
            yield from (f"{'':>8}{line}" for line in _details(frame))


def _line(frame: Document) -> str:
    sender = "vehicle" if frame["direction"] == "received" else "charger"
    if frame["message"] == LEFT_OUT:
        sender, words = "", f"LEFT OUT: {frame['fields']['frames']} frames, too many to store"
    elif frame["message"] is None:
        words = f"UNREADABLE: {len(frame['hex']) // 2} bytes, {_shown(frame['error'])}"
    else:
        words = " ".join([_shown(frame["message"]), *_key_values(frame)])
    return (
        f"{frame['number']:>7} {frame['time_s']:>12.6f}  {frame['layer']:<5}  {sender:<7}  {words}"
    )


def _key_values(frame: Document) -> Iterator[str]:
    values: dict[str, list[str]] = {}
    for name, value in _leaves(frame["fields"] or {}):
        if frame["layer"] != Layer.V2GTP or _KEY_FIELDS.fullmatch(name):
            shown = _shown(value) + (_unit(name) if isinstance(value, int | Decimal) else "")
            values.setdefault(name, []).append(shown)
    return (f"{_shown(name)}={','.join(shown)}" for name, shown in values.items())


def _leaves(content: Any, name: str = "") -> Iterator[tuple[str, object]]:
    if isinstance(content, list):
        for item in content:
            yield from _leaves(item, name)
    elif not isinstance(content, dict):
        yield name, content
    elif content.keys() == {"Exponent", "Value"}:
        yield name, Decimal(content["Value"]).scaleb(content["Exponent"])
    else:
        for key, child in content.items():
            yield from _leaves(child, key)


def _unit(name: str) -> str:
    return next((unit for ending, unit in _UNITS.items() if name.endswith(ending)), "")


def _shown(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    text = value if isinstance(value, str) and _PLAIN_WORD.fullmatch(value) else json.dumps(value)
    return text if len(text) <= _MAX_VALUE_CHARS else text[:_MAX_VALUE_CHARS] + "..."


def _details(frame: Document) -> Iterator[str]:
    yield f"utc      {frame['utc']}"
    for end in ("vehicle", "charger"):
        if address := frame[end]:
            yield f"{end}  {_shown(address['host'])} port {address['port']}"
    if frame["hex"]:
        yield f"hex      {frame['hex']}"
    if frame["error"]:
        yield f"error    {json.dumps(frame['error'])}"
    if frame["fields"]:
        yield from json.dumps(frame["fields"], indent=2).splitlines()
