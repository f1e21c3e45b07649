"""A small table's rows, one at a time, each able to say what is wrong with it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from evcell_drivers.inputs import InputError
from evcell_drivers.tables import WholeTable

_MOST_NAMED = 5


@dataclass(frozen=True)
class Row:
    table: WholeTable
    index: int

    @property
    def line(self) -> int:
        return int(self.table.lines[self.index])

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.table.place(self.line)}: {cause}")

    def text(self, column: str) -> str:
        return str(self.table[column][self.index]) if column in self.table else ""

    def number(self, column: str, least: float, most: float, unit: str) -> float:
        value = float(self.table[column][self.index])
        if not least <= value <= most:
            raise self.error(
                f"{self.table.found[column].header} comes to {value:,.10g} {unit}, "
                f"which is not from {least:,.10g} to {most:,.10g}"
            )
        return value

    def optional(self, column: str, least: float, most: float, unit: str) -> float | None:
        if column not in self.table or math.isnan(self.table[column][self.index]):
            return None
        return self.number(column, least, most, unit)


def rows_of(table: WholeTable) -> Iterator[Row]:
    return (Row(table, index) for index in range(len(table)))


def some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
