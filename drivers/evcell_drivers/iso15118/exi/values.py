"""How EXI writes single values.

Bits are strings of "0" and "1": Python joins, slices and looks those up faster than it shifts.
"""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from typing import Any

_MAX_GROUPS = 10  # of seven bits each: enough for the largest type, unsignedLong
_MAX_PACKED_VALUES = 4096
_OCTETS = tuple(f"{octet:08b}" for octet in range(256))
_SURROGATES = range(0xD800, 0xE000)


class DecodeError(Exception):
    """The peer's bytes are not a message that we know."""


class EncodeError(ValueError):
    """The caller's message breaks its own declaration."""


def packed(number: int, width: int) -> str:
    return bin(number | 1 << width)[3:]


def unsigned(number: int) -> str:
    """Seven bits to an octet, lowest first. The top bit says that more follow."""
    bits = ""
    while number > 0x7F:
        bits += _OCTETS[number & 0x7F | 0x80]
        number >>= 7
    return bits + _OCTETS[number]


class Reader:
    """A place in one message's bits, and the strings that the message has held so far."""

    __slots__ = ("at", "bits", "field", "strings")

    def __init__(self, bits: str) -> None:
        self.bits = bits
        self.at = 0
        self.field = "message"
        self.strings: list[tuple[str, str]] = []  # (field, text)

    def error(self, problem: str) -> DecodeError:
        return DecodeError(f"{problem} (near {self.field}, bit {self.at})")

    def take(self, width: int) -> str:
        start = self.at
        self.at = end = start + width
        if end > len(self.bits):
            raise self.error("the message is cut short")
        return self.bits[start:end]

    def packed(self, width: int) -> int:
        return int(self.take(width), 2) if width else 0

    def unsigned(self) -> int:
        digits = ""
        for _ in range(_MAX_GROUPS):
            octet = self.take(8)
            digits = octet[1:] + digits
            if octet[0] == "0":
                return int(digits, 2)
        raise self.error("a number is too long")


class Coding(ABC):
    """The way between one type's values and their bits."""

    @abstractmethod
    def write(self, value: Any) -> str: ...

    @abstractmethod
    def read(self, reader: Reader) -> Any: ...


class Boolean(Coding):
    def write(self, value: bool) -> str:
        return "1" if value else "0"

    def read(self, reader: Reader) -> bool:
        return reader.take(1) == "1"


class Integer(Coding):
    def __init__(self, low: int, high: int, kind: type[int] = int) -> None:
        self.low, self.high, self._kind = low, high, kind
        self._width = (high - low).bit_length() if high - low < _MAX_PACKED_VALUES else None

    def write(self, value: int) -> str:
        if not self.low <= value <= self.high:
            raise EncodeError(f"{value} is outside {self.low} to {self.high}")
        if self._width is not None:
            return packed(value - self.low, self._width)
        if self.low >= 0:
            return unsigned(value)
        return "1" + unsigned(-value - 1) if value < 0 else "0" + unsigned(value)

    def read(self, reader: Reader) -> int:
        if self._width is not None:
            value = self.low + reader.packed(self._width)
        elif self.low < 0 and reader.take(1) == "1":
            value = -reader.unsigned() - 1
        else:
            value = reader.unsigned()
        if not self.low <= value <= self.high:
            raise reader.error(f"{value} is outside {self.low} to {self.high}")
        return self._kind(value)


class Enumeration(Coding):
    """A member's code is its place in the class."""

    def __init__(self, kind: type[Enum]) -> None:
        self._width = (len(kind) - 1).bit_length()
        self._codes = {member: packed(place, self._width) for place, member in enumerate(kind)}
        self._members = {code: member for member, code in self._codes.items()}

    def write(self, value: Enum) -> str:
        code = self._codes.get(value)
        if code is None:
            raise EncodeError(f"{value!r} belongs to another enumeration")
        return code

    def read(self, reader: Reader) -> Enum:
        member = self._members.get(reader.take(self._width))
        if member is None:
            raise reader.error("no such value in the enumeration")
        return member


@dataclass(frozen=True)
class Binary(Coding):
    max_length: int
    min_length: int = 0

    def write(self, value: bytes) -> str:
        if not self.min_length <= len(value) <= self.max_length:
            raise EncodeError(self._misfit(len(value)))
        return unsigned(len(value)) + packed(int.from_bytes(value), 8 * len(value))

    def read(self, reader: Reader) -> bytes:
        length = reader.unsigned()
        if not self.min_length <= length <= self.max_length:
            raise reader.error(self._misfit(length))
        return reader.packed(8 * length).to_bytes(length)

    def _misfit(self, length: int) -> str:
        return f"{length} bytes, where {self.min_length} to {self.max_length} belong"


@dataclass(frozen=True)
class Text(Coding):
    """Always written in full, because some peers reject a reference to an earlier string."""

    max_length: int

    # What stands where the length would: a reference to a string of this field, or of any.
    _SAME_FIELD, _ANY_FIELD, _LENGTH_OFFSET = range(3)

    def write(self, value: str) -> str:
        if len(value) > self.max_length:
            raise EncodeError(self._misfit(len(value)))
        characters = "".join(unsigned(ord(character)) for character in value)
        return unsigned(len(value) + self._LENGTH_OFFSET) + characters

    def read(self, reader: Reader) -> str:
        lead = reader.unsigned()
        if lead >= self._LENGTH_OFFSET:
            return self._read_literal(reader, lead - self._LENGTH_OFFSET)
        earlier = [
            text
            for field, text in reader.strings
            if lead == self._ANY_FIELD or field == reader.field
        ]
        index = reader.packed((len(earlier) - 1).bit_length())
        if index >= len(earlier):
            raise reader.error("a reference to a string that has not come")
        if len(earlier[index]) > self.max_length:
            raise reader.error(self._misfit(len(earlier[index])))
        return earlier[index]

    def _read_literal(self, reader: Reader, length: int) -> str:
        if length > self.max_length:
            raise reader.error(self._misfit(length))
        points = [reader.unsigned() for _ in range(length)]
        if any(point > sys.maxunicode or point in _SURROGATES for point in points):
            raise reader.error("no such character")
        text = "".join(map(chr, points))
        if text:
            reader.strings.append((reader.field, text))
        return text

    def _misfit(self, length: int) -> str:
        return f"{length} characters, where at most {self.max_length} belong"
