"""Hash chains, which show whether a record is still as it was written.

Each run has one, which begins with its record and takes in its events and its blocks of samples
and frames as they come. What happens between runs has one more. The event that ends a run holds
its result's digest, and that event's hash is the run's seal.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

BETWEEN_RUNS = ""  # the name of that chain


class Kind(StrEnum):
    RECORD = "record"
    EVENT = "event"
    BLOCK = "sample block"
    FRAMES = "frame block"


class Head(NamedTuple):
    length: int = 0
    hash: bytes = b""

    def after(self, kind: Kind, content: bytes) -> "Head":
        label = f"{self.length} {kind}\n".encode()
        return Head(self.length + 1, hashlib.sha256(self.hash + label + content).digest())


@dataclass(frozen=True)
class Entry:
    """As it was found."""

    position: int
    kind: Kind
    content: bytes
    hash: bytes


def block_content(row_count: object, data: bytes) -> bytes:
    return f"{row_count}\n".encode() + data


def checkpoint_hash(block_hash: bytes, checkpoint: str) -> bytes:
    """It is replaced too often to be an entry, so it hangs on the block that it came with."""
    return hashlib.sha256(block_hash + checkpoint.encode()).digest()


def result_digest(result: Mapping[str, Any]) -> str:
    unsealed = {key: value for key, value in result.items() if key != "seal"}
    return hashlib.sha256(json.dumps(unsealed).encode()).hexdigest()


def breaks(entries: Iterable[Entry], last: Head) -> Iterator[str]:
    """Each place where the entries differ from those that were written, up to `last`."""
    head = Head()
    for entry in entries:
        if not head.length <= entry.position < last.length:
            yield f"a {entry.kind} that claims to be entry {entry.position} does not belong there"
            continue
        if entry.position > head.length:
            yield _missing(head.length, entry.position)
        elif head.after(entry.kind, entry.content).hash != entry.hash:
            yield f"entry {entry.position} ({entry.kind}) has been altered"
        head = Head(entry.position + 1, entry.hash)
    if head.length < last.length:
        yield _missing(head.length, last.length)
    elif head != last:
        yield "the end of the chain has been altered"


def _missing(first: int, end: int) -> str:
    if end - first == 1:
        return f"entry {first} is missing"
    return f"entries {first} to {end - 1} are missing"
