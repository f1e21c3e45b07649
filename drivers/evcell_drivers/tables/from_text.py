"""CSV, TSV and text, in blocks of about a megabyte."""

import csv
import io
import re
from collections.abc import Container, Iterator, Sequence
from itertools import islice, repeat
from typing import BinaryIO

import numpy as np

from evcell_drivers.decoding import codec_for, is_utf8, marked_encoding
from evcell_drivers.tables.clocks import is_clock
from evcell_drivers.tables.layout import HEAD_ROWS, SUMMARY, Layout, Request, Row
from evcell_drivers.tables.limits import MAX_LINE_CHARS
from evcell_drivers.tables.model import SEPARATORS
from evcell_drivers.tables.numerals import is_number
from evcell_drivers.tables.source import Block, Remarks

_BLOCK_CHARS = MAX_LINE_CHARS  # so only a block's last line can be too long
_HEAD_BYTES = 1 << 16
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Between spaces, a cell may be quoted, be a date with its time, or be a few words before a gap.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d+:\S+'
    r"|[^\W\d][^ \t]{0,40}(?: [^\W\d]{1,40}){0,4}(?: \d\d?)?(?=  )|[^ \t]+)"
)


class TextSource:
    def __init__(self, file: BinaryIO, size: int, request: Request, remarks: Remarks) -> None:
        self.remarks, self._file, self._size = remarks, file, size
        self._stream = self._decoded(request.options.encoding)
        self._line = 1  # the number of the next that the stream gives
        text = self._read()
        start = text[:4096].rstrip("\0")
        if len(_CONTROLS.findall(start)) > 2 + len(start) / 50:
            raise remarks.error("is not a table: neither text, xlsx, MDF4 nor Parquet")
        hint = _EXCEL_HINT.match(text)
        if hint:
            text = text[hint.end() - 1 :]
        stated = SEPARATORS.get(request.options.separator or "")
        self.separator: str | None = stated or (hint[1] if hint else _separator_of(text))
        self._first_rows = list(self._rows(text))
        head = list(islice((row for row in self._first_rows if any(row[1])), HEAD_ROWS))
        self._layout = Layout(head, request, remarks, self.separator)
        self.headers = self._layout.headers
        self.sample: Sequence[Sequence[str]] = self._layout.sample
        heading = re.escape(self.headers[0].text or "#")
        self._odd_start = re.compile(rf"\n\s*(?:[\n#`/]|{SUMMARY}|{heading})", re.IGNORECASE)

    def _decoded(self, stated: str | None) -> io.TextIOWrapper:
        head = self._file.read(_HEAD_BYTES)
        self._file.seek(0)
        encoding, errors = codec_for(head)
        if stated and not marked_encoding(head):
            encoding, errors = stated, "strict"
        elif encoding == "utf-8" and not is_utf8(head):
            self.remarks.note(
                "is not UTF-8, so it is read as Windows-1252. --read encoding=… names another"
            )
        return io.TextIOWrapper(self._file, encoding, errors)

    def _read(self, chars: int = _BLOCK_CHARS) -> str:
        """Whole lines: that many characters, and the rest of the last line."""
        try:
            text = self._stream.read(chars)
            rest = self._stream.readline(MAX_LINE_CHARS + 1)
        except UnicodeError:
            raise self.remarks.error(
                f"is not {self._stream.encoding} throughout. --read encoding=… names another"
            ) from None
        if len(text) - text.rfind("\n") - 1 + len(rest.rstrip("\n")) > MAX_LINE_CHARS:
            line = self._line + text.count("\n")
            raise self.remarks.error(
                f"is longer than the limit of {MAX_LINE_CHARS} characters", line
            )
        return text + rest

    def blocks(self, places: Sequence[int], labels: Container[int]) -> Iterator[Block]:
        rows, self._first_rows = self._first_rows, []
        yield self._layout.block(rows, places, self._progress())
        del rows
        while text := self._read():
            yield self._regular(text, places) or self._layout.block(
                self._rows(text), places, self._progress()
            )

    def _progress(self) -> float:
        return min(self._file.tell() / self._size, 1)

    def _regular(self, text: str, places: Sequence[int]) -> Block | None:
        """The quick way, for lines that are all data and need no more than splitting."""
        separator = self.separator or ","
        if '"' in text or not text.endswith("\n"):
            return None
        lines = text[:-1].split("\n")
        if separator == " ":
            lines, separator = ["\t".join(line.split()) for line in lines], "\t"
        counts = set(map(str.count, lines, repeat(separator)))
        width, named = counts.pop() + 1, len(self.headers)
        if counts or width < named or (width > named and self.separator == " "):
            return None
        cells = separator.join(lines).split(separator)
        if (
            any(any(cells[place::width]) for place in range(named, width))
            or "" in cells[min(1, named - 1) :: width]
            or self._odd_start.search("\n{}\n".format("\n".join(cells[::width])))
        ):
            return None
        numbers = np.arange(len(lines)) + self._line
        self._line += len(lines)
        return Block(numbers, [cells[place::width] for place in places], self._progress())

    def _rows(self, text: str) -> Iterator[Row]:
        lines = text.removesuffix("\n").split("\n")
        if not text.endswith("\n") and self._line > 1:  # in a short file, that is just a habit
            self.remarks.note(
                "has no line end, so it may be cut short", self._line + len(lines) - 1
            )
        if self.separator == " ":
            yield from enumerate(map(_spaced_cells, lines), self._line)
            self._line += len(lines)
            return
        first = self._line
        reader = csv.reader(
            self._and_more(lines), delimiter=self.separator or ",", skipinitialspace=True
        )
        while reader.line_num < len(lines):
            try:
                cells = next(reader)
            except csv.Error:
                cause = f"a cell is longer than {csv.field_size_limit()} characters"
                raise self.remarks.error(f"{cause}; is a quote not closed?", self._line) from None
            if first + reader.line_num > self._line + 1:
                self.remarks.note("a quoted cell runs over lines", self._line, kind="quoted")
            yield self._line, cells
            self._line = first + reader.line_num

    def _and_more(self, lines: list[str]) -> Iterator[str]:
        """A quoted cell may run on past the end of a block."""
        yield from (f"{line}\n" for line in lines)
        while line := self._read(0):
            yield line
        raise self.remarks.error("a quote is never closed", self._line)


def _spaced_cells(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _spaced_cells(line)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _separator_of(text: str) -> str:
    """The one that makes the most numbers of some lines that are unlikely to be titles."""
    lines = [line for line in text.split("\n", HEAD_ROWS)[:HEAD_ROWS] if re.search(r"\d", line)]
    lines = [line[:2000] for line in lines[len(lines) // 2 :][-20:]] or [
        text.strip()[:2000].partition("\n")[0]
    ]
    marks = [mark for mark in "\t;|" if 2 * sum(mark in line for line in lines) >= len(lines)]

    def values(mark: str) -> tuple[int, bool]:
        cells = [cell for line in lines for cell in _cells(line, mark)]
        found = [is_clock(cell) or (is_number(cell) and " " not in cell.strip()) for cell in cells]
        return sum(found), all(found) and len(cells) > len(lines)

    listed = all(", " in line for line in lines)  # `UDDS1, 1 2` has more numbers between spaces
    return max([*marks, ","] if marks or listed else [",", " "], key=values)
