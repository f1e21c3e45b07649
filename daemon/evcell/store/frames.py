"""A block of the transaction log: zlib over lines of JSON, first a heading and then the frames."""

import json
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any

LEFT_OUT = "FramesLeftOut"  # the `message` of an entry that counts what a flood cost

_ENCODER = json.JSONEncoder(separators=(",", ":"), default=str, check_circular=False)


def pack(origin_utc: datetime, frames: Iterable[dict[str, Any]]) -> bytes:
    """`origin_utc` is when the run's clock stood at zero, by the wall clock as it is now."""
    lines = [_ENCODER.encode({"origin_utc": _timestamp(origin_utc)}), *map(_ENCODER.encode, frames)]
    return zlib.compress("\n".join(lines).encode())


def unpack(block: bytes) -> Iterator[dict[str, Any]]:
    heading, *lines = zlib.decompress(block).splitlines()
    origin_utc = datetime.fromisoformat(json.loads(heading)["origin_utc"])
    for frame in map(json.loads, lines):
        yield {"utc": _timestamp(origin_utc + timedelta(seconds=frame["time_s"]))} | frame


def _timestamp(utc: datetime) -> str:
    return utc.isoformat(timespec="microseconds")
