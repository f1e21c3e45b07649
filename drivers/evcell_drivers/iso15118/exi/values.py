"""How EXI writes single values.

Bits are strings of "0" and "1": Python joins, slices and looks those up faster than it shifts.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from enum import Enum
from typing import Any

CUT_SHORT = "the message is cut short"

_MAX_GROUPS = 10  # of seven bits each: enough for the largest type, unsignedLong
_MAX_PACKED_VALUES = 4096
_OCTETS = tuple(f"{octet:08b}" for octet in range(256))
_OCTET_VALUES = {bits: octet for octet, bits in enumerate(_OCTETS)}
_MAX_CHARACTER_GROUPS = 3  # enough for U+10FFFF
_NO_CHARACTER = "no such character"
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

    __slots__ = ("at", "bits", "field", "full_list_end", "strings", "strings_by_field")

    def __init__(self, bits: str) -> None:
        self.bits = bits
        self.at = 0
        self.field = "message"
        self.full_list_end: int | None = None  # of the last long list that had no room left
        self.strings: list[str] = []
        self.strings_by_field: defaultdict[str, list[str]] = defaultdict(list)

    def error(self, problem: str) -> DecodeError:
        return DecodeError(f"{problem} (near {self.field}, bit {self.at})")

    def take(self, width: int) -> str:
        start = self.at
        self.at = end = start + width
        if end > len(self.bits):
            raise self.error(CUT_SHORT)
        return self.bits[start:end]

    def packed(self, width: int) -> int:
        return int(self.take(width), 2) if width else 0

    def unsigned(self) -> int:
        number = shift = 0
        while (octet := _OCTET_VALUES[self.take(8)]) > 0x7F:
            number |= (octet & 0x7F) << shift
            shift += 7
            if shift == 7 * _MAX_GROUPS:
                raise self.error("a number is too long")
        return number | octet << shift

    def characters(self, count: int) -> str:
        """Each is an unsigned code point. Reading them together is several times faster."""
        size = min(count * _MAX_CHARACTER_GROUPS, (len(self.bits) - self.at) // 8)
        octets = int(self.bits[self.at : self.at + 8 * size] or "0", 2).to_bytes(size)
        points: list[int] = []
        point = shift = 0
        for used, octet in enumerate(octets, 1):
            if octet > 0x7F:
                point |= (octet & 0x7F) << shift
                shift += 7
                continue
            points.append(point | octet << shift)
            point = shift = 0
            if len(points) == count:
                self.at += 8 * used
                break
        else:
            is_short = size < count * _MAX_CHARACTER_GROUPS
            raise self.error(CUT_SHORT if is_short else _NO_CHARACTER)
        try:
            text = "".join(map(chr, points))
            text.encode()  # which refuses surrogates
        except (ValueError, OverflowError):
            raise self.error(_NO_CHARACTER) from None
        return text


class Coding(ABC):
    """The way between one type's values and their bits."""

    def read_empty(self, reader: Reader) -> Any:
        """The value of an element that has no content."""
        raise reader.error("an element has no value")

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

    def read_empty(self, reader: Reader) -> bytes:
        if self.min_length:
            raise reader.error(self._misfit(0))
        return b""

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
        if any(ord(character) in _SURROGATES for character in value):
            raise EncodeError("half a surrogate pair is no character")
        characters = "".join(unsigned(ord(character)) for character in value)
        return unsigned(len(value) + self._LENGTH_OFFSET) + characters

    def read(self, reader: Reader) -> str:
        lead = reader.unsigned()
        if lead >= self._LENGTH_OFFSET:
            return self._read_literal(reader, lead - self._LENGTH_OFFSET)
        any_field = lead == self._ANY_FIELD
        earlier = reader.strings if any_field else reader.strings_by_field[reader.field]
        index = reader.packed((len(earlier) - 1).bit_length())
        if index >= len(earlier):
            raise reader.error("a reference to a string that has not come")
        if len(earlier[index]) > self.max_length:
            raise reader.error(self._misfit(len(earlier[index])))
        return earlier[index]

    def read_empty(self, reader: Reader) -> str:
        return ""

    def _read_literal(self, reader: Reader, length: int) -> str:
        if length > self.max_length:
            raise reader.error(self._misfit(length))
        if length == 0:
            return ""  # which the tables do not take in
        text = reader.characters(length)
        reader.strings.append(text)
        reader.strings_by_field[reader.field].append(text)
        return text

    def _misfit(self, length: int) -> str:
        return f"{length} characters, where at most {self.max_length} belong"
