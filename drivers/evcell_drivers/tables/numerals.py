"""Numbers as people write them: either decimal mark, grouped thousands, a unit behind."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from evcell_drivers.inputs import quoted
from evcell_drivers.tables.source import Remarks
from evcell_drivers.tables.units import Unit, unit_spelled

PADDING = " \t\n\0\x1a\xa0\u200b\ufeff"
MARKS = {"point": ".", "comma": ","}

_LONGEST = 64
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_UNIT_BEHIND = re.compile(r"(.*\d)\s*([^\d\s.,][^.,]*)")
_ENOUGH_TO_TELL = 2000


class Exact(str):
    """A number that a spreadsheet holds as one, so that its spelling says nothing of the author."""

    __slots__ = ()


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell.strip(PADDING)[:_LONGEST])
    text = text.replace("−", "-").replace("\u2013", "-")
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _marks_that_read(text: str) -> list[str]:
    fits = len(text) < _LONGEST
    return [mark for mark, pattern in _WITH_MARK.items() if fits and pattern.fullmatch(text)]


def is_number(cell: str) -> bool:
    return bool(_marks_that_read(_tidy(cell)))


def mark_shown(cells: Iterable[str]) -> str | None:
    """The decimal mark, if the cells that can be read in only one way agree on it."""
    shown = set()
    for cell in cells:
        if not isinstance(cell, Exact) and len(marks := _marks_that_read(_tidy(cell))) == 1:
            shown.add(marks[0])
    return shown.pop() if len(shown) == 1 else None


class Numbers:
    """Reads one column, block by block. What is no number comes back as NaN."""

    def __init__(
        self,
        label: str,
        unit: Unit | None,
        remarks: Remarks,
        *,
        stated: str | None,
        of_table: str | None,
        separator: str | None,
    ) -> None:
        self._label, self._unit, self._remarks = label, unit, remarks
        self._stated, self._of_table, self._separator = stated, of_table, separator
        self._shown: str | None = None
        self._is_first = True

    def __call__(self, cells: list[str], lines: NDArray[np.int64]) -> NDArray[np.float64]:
        joined = "\n".join(cells)
        if not self._stated and not self._shown and (self._is_first or "," in joined):
            marked = [cell for cell in cells if "," in cell or "." in cell]
            self._shown = mark_shown(marked[:: 1 + len(marked) // _ENOUGH_TO_TELL])
        self._is_first = False
        plain = self._plain(cells, joined)
        try:
            if plain is not None:
                return np.array(plain, np.float64)
        except ValueError:
            pass
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = float(plain[row] if plain else "")
            except ValueError:
                values[row] = self._one(cell, int(lines[row])) if cell else math.nan
        return values

    def _plain(self, cells: list[str], joined: str) -> list[str] | None:
        """The cells as `float` takes them, unless it would misread some."""
        mark = self._stated or self._shown or self._of_table
        points_may_group = mark == "," or (mark is None and self._separator == ";")
        if "_" in joined or (points_may_group and "." in joined):
            return None
        if mark != ",":
            return cells
        with_points = joined.replace(",", ".").split("\n")
        return with_points if len(with_points) == len(cells) else None

    def _one(self, cell: str, line: int) -> float:
        if isinstance(cell, Exact):
            return float(cell)
        text = _tidy(cell)
        marks = [mark for mark in _marks_that_read(text) if self._stated in (None, mark)]
        if not marks:
            return self._with_unit(text, line)
        mark = self._settle(text, line) if marks[1:] and _EITHER.fullmatch(text) else marks[0]
        return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))

    def _with_unit(self, text: str, line: int) -> float:
        if self._unit and (found := _UNIT_BEHIND.fullmatch(text)) and is_number(found[1]):
            unit = unit_spelled(found[2], self._unit.quantity)
            if unit and unit.quantity == self._unit.quantity:
                return unit.convert(self._one(found[1], line), self._unit)
        return math.nan

    def _settle(self, text: str, line: int) -> str:
        """Whether the mark in `1,234` is the decimal one."""
        own = text[-4]
        mark = self._shown or self._of_table
        if mark == own or (mark is None and own == "." and self._separator != ";"):
            return own
        if mark is None and self._separator != ";":
            raise self._remarks.error(
                f"{self._label}: {quoted(text)} may be {text.replace(',', '.')} or "
                f"{text.replace(',', '')}. Say which by --read decimal=comma or decimal=point",
                line,
            )
        mark = mark or own
        taken = text.replace(",", ".") if mark == own else text.replace(own, "")
        other = "comma" if mark == "." else "point"
        self._remarks.note(
            f"{self._label}: {quoted(text)} is taken for {taken}, which "
            f"--read decimal={other} would change",
            line,
            kind=f"mark of {self._label}",
        )
        return mark
