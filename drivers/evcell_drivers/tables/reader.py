"""Opening a table, and going through its rows."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from evcell_drivers.inputs import InputError, read_text
from evcell_drivers.tables.model import Chunk, Column, Found, Options

MAX_WHOLE_ROWS = 200_000


class Table:
    def __init__(self, path: Path, columns: Sequence[Column], options: Options) -> None:
        self.name = str(path)
        self.notes: list[str] = []
        self.found: dict[str, Found] = {}
        self.clock_origin_s: float | None = None  # of a clock time's 0, from 1970 or midnight
        self._columns = columns
        lines = read_text(path, max_bytes=1 << 30).splitlines()
        headers, *self._rows = csv.reader(lines, delimiter="\t" if "\t" in lines[0] else ",")
        for column in columns:
            names = [options.columns.get(column.name, column.name), *column.aliases]
            for number, header in enumerate(headers, 1):
                if any(name.lower() in re.sub("_", " ", header.lower()) for name in names):
                    self.found.setdefault(column.name, Found(header, column.unit, number))
            if column.required and column.name not in self.found:
                raise InputError(f"{path}: no column holds {column.name}")

    def place(self, line: int) -> str:
        return f"{self.name}: line {line}"

    def __iter__(self) -> Iterator[Chunk]:
        values = {
            column.name: np.array(
                [row[self.found[column.name].number - 1] for row in self._rows],
                object if column.kind == "text" else np.float64,
            )
            for column in self._columns
            if column.name in self.found
        }
        yield Chunk(values, np.arange(len(self._rows)) + 2, 1.0)


@contextmanager
def open_table(
    path: Path, columns: Sequence[Column], options: Options | None = None
) -> Iterator[Table]:
    yield Table(path, columns, options or Options())


@dataclass(frozen=True)
class WholeTable(Chunk):
    name: str
    found: Mapping[str, Found]
    notes: Sequence[str]

    def place(self, line: int) -> str:
        return f"{self.name}: line {line}"


def read_table(
    path: Path,
    columns: Sequence[Column],
    options: Options | None = None,
    *,
    max_rows: int = MAX_WHOLE_ROWS,
) -> WholeTable:
    with open_table(path, columns, options) as table:
        (chunk,) = table
        return WholeTable(chunk.values, chunk.lines, 1.0, table.name, table.found, table.notes)
