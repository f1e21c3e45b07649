"""Filters that turn each line of their input into one line of output."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from evcell_drivers.inputs import InputError, quoted

MAX_LINE_CHARS = 4 << 20  # the JSON of the longest frame takes under half of it

_MOST_PROBLEMS_SHOWN = 10
_BYTE_ORDER_MARK = "\ufeff"
_HEX_GROUP = re.compile(r"""[^\s:,;"'-]+""")
_HEX_PREFIX = re.compile(r"0x|\\x", re.IGNORECASE)
_NOT_HEX = re.compile("[^0-9a-fA-F]")


def filter_lines(file: Path | None, convert: Callable[[str], str]) -> bool:
    """Say whether all lines were good. One that makes `convert` raise ValueError is reported."""
    if file == Path("-"):
        file = None
    name, bad_lines = file or "standard input", 0
    for number, line in enumerate(_lines(file, str(name)), 1):
        try:
            if len(line) > MAX_LINE_CHARS:
                raise ValueError(f"is longer than {MAX_LINE_CHARS} characters")
            if text := line.removeprefix(_BYTE_ORDER_MARK).strip():
                print(convert(_as_utf8(text)), flush=True)
        except ValueError as error:
            bad_lines += 1
            if bad_lines <= _MOST_PROBLEMS_SHOWN:
                print(f"evcell: {name}: line {number}: {error}", file=sys.stderr)
    if bad_lines > _MOST_PROBLEMS_SHOWN:
        print(f"evcell: {name}: {bad_lines} lines in all are bad", file=sys.stderr)
    return not bad_lines


def _lines(file: Path | None, name: str) -> Iterator[str]:
    """Of a line that is too long, only enough to show that."""
    try:
        with open(file or 0, "rb") as raw:  # noqa: PTH123
            utf16 = raw.peek(1)[:1] in (b"\xfe", b"\xff")  # as Windows PowerShell writes
            text = io.TextIOWrapper(raw, "utf-16" if utf16 else "utf-8", "surrogateescape")
            while line := text.readline(MAX_LINE_CHARS + 1):
                if "\0" in line:
                    raise UnicodeError
                yield line
                while line and not line.endswith("\n"):
                    line = text.readline(MAX_LINE_CHARS)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{name}: is not text; save it as UTF-8") from None


def _as_utf8(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("is not UTF-8; save it as UTF-8") from None
    return text


def parse_hex(line: str) -> bytes:
    """As people, Wireshark and C write it: `01fe`, `01 FE`, `01:fe` or `0x1, 0xfe`."""
    digits = []
    for group in _HEX_GROUP.finditer(line):
        bare, *prefixed = _HEX_PREFIX.split(group[0])
        for part in (bare, *(each.zfill(2) if each else "x" for each in prefixed)):
            if wrong := _NOT_HEX.search(part):
                raise ValueError(f"{quoted(wrong[0])} in {quoted(group[0])} is not a hex digit")
            if len(part) % 2:
                raise ValueError(f"{quoted(group[0])} has an odd number of hex digits")
            digits.append(part)
    return bytes.fromhex("".join(digits))


def parse_json(line: str) -> object:
    try:
        return json.loads(line, object_pairs_hook=_without_repeated_keys, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise ValueError(f"is not a whole JSON document: {problem}") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None


def _whole_number(digits: str) -> int:
    if len(digits) > 40:
        raise ValueError(f"the number {quoted(digits)} is too long")
    return int(digits)


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {quoted(key)} is given twice")
        table[key] = value
    return table
