"""A run's results as tables: first as declared, and then whatever that has left out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from evcell.report.values import NOTHING, is_number, say, unit_of
from evcell.store import Document
from evcell_sequences.presentation import Column, Figure, Listing, StoredRun, Table

_MISSING: Any = object()


class Cell(NamedTuple):
    value: object
    text: str


def cell(value: object, digits: int | None = None, unit: str = "") -> Cell:
    return Cell(value, say(value, digits, unit))


@dataclass
class Grid:
    title: str
    columns: list[Document]  # key, title, unit
    rows: list[list[Cell]] = field(default_factory=list)
    note: str = ""
    listing: bool = False  # one figure to a row, with its own unit

    def document(self) -> Document:
        keys = [column["key"] for column in self.columns]
        rows = [{key: c.value for key, c in zip(keys, row, strict=True)} for row in self.rows]
        texts = [[cell.text for cell in row] for row in self.rows]
        return {"title": self.title, "columns": self.columns, "rows": rows, "texts": texts}

    def for_print(self) -> Document:
        numeric = [
            any(is_number(row[place].value) for row in self.rows)
            for place in range(len(self.columns))
        ]
        return {
            "title": self.title,
            "note": self.note,
            "listing": self.listing,
            "columns": [c | {"numeric": n} for c, n in zip(self.columns, numeric, strict=True)],
            "rows": [[c.text for c in row] for row in self.rows],
        }


def value_of(figure: Figure, run: StoredRun) -> tuple[Any, str] | None:
    """With its unit. None if the run has no such value."""
    if not isinstance(figure.source, str):
        value = figure.source(run)
        return None if value is None else (value, figure.unit or "")
    value = _look_up(run.results, figure.source)
    unit = unit_of(figure.source) if figure.unit is None else figure.unit
    return None if value is _MISSING else (value, unit)


def _look_up(document: object, key: str) -> Any:
    if not isinstance(document, Mapping):
        return _MISSING
    outer, _, inner = key.partition(".")
    return document[key] if key in document else _look_up(document.get(outer), inner)


def listing_grid(listing: Listing, run: StoredRun) -> Grid:
    headings = {"ref": listing.ref_title, "title": "", "value": "Value", "unit": "Unit"}
    columns = [{"key": key, "title": title, "unit": ""} for key, title in headings.items()]
    grid = Grid(listing.title, columns, note=listing.note, listing=True)
    for figure in listing.figures:
        found = value_of(figure, run)
        if found is None and figure.absent is None:
            continue
        value, unit = found or (None, "")
        if value is None:
            value, unit = figure.absent, ""
        ref = figure.ref or (figure.source if isinstance(figure.source, str) else "")
        words = [Cell(text, text) for text in (ref, figure.title, unit)]
        grid.rows.append([*words[:2], cell(value, figure.digits, unit), words[2]])
    return grid


def unlisted(results: Document, listings: tuple[Listing, ...]) -> tuple[Figure, ...]:
    """A figure for each value that is no table, and that those listings do not show."""
    listed = {f.source for each in listings for f in each.figures if isinstance(f.source, str)}
    return tuple(
        _figure(key, value)
        for key, value in flattened(results)
        if not _is_table(value) and not any(f"{key}.".startswith(f"{each}.") for each in listed)
    )


def _figure(key: str, value: object) -> Figure:
    return Figure(lambda run: value, title_of(key), unit=unit_of(key), ref=key, absent=NOTHING)


def title_of(key: str) -> str:
    """`Cell spread` for `cell_spread_v`."""
    words = key.replace(".", ": ").split("_")
    if len(words) > 1 and unit_of(key):
        words = words[: -3 if words[-2] == "per" and len(words) > 3 else -1]
    title = " ".join(words)
    return title[:1].upper() + title[1:]


def flattened(document: Document, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        if isinstance(value, dict) and value:
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _is_table(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def table_grids(results: Document, declared: tuple[Table, ...]) -> list[Grid]:
    """One for each list of objects, at any depth. The declared ones come first."""
    found = [
        each
        for key, value in flattened(results)
        if _is_table(value)
        for each in _with_inner_tables(key, value)
    ]
    by_key = {table.key: table for table in declared}
    order = {key: place for place, key in enumerate(by_key)}
    found.sort(key=lambda each: order.get(each[0], len(order)))
    return [_table_grid(by_key.get(key, Table(key, title_of(key))), rows) for key, rows in found]


def _with_inner_tables(key: str, rows: list[Document]) -> Iterator[tuple[str, list[Document]]]:
    """A row of an inner table gains the first value of the row that it came from."""
    rows = [dict(flattened(row)) for row in rows]
    inner: dict[str, list[Document]] = {}
    for row in rows:
        for name, value in list(row.items()):
            if value == [] or _is_table(value):
                del row[name]
                origin = dict(list(row.items())[:1])
                inner.setdefault(name, []).extend(origin | each for each in value)
    yield key, rows
    for name, gathered in inner.items():
        yield from _with_inner_tables(f"{key}.{name}", gathered)


def _table_grid(table: Table, rows: list[Document]) -> Grid:
    declared = {column.key for column in table.columns}
    others = dict.fromkeys(key for row in rows for key in row if key not in declared)
    columns = [*table.columns, *(Column(key, title_of(key)) for key in others)]
    units = [unit_of(column.key) if column.unit is None else column.unit for column in columns]
    pairs = list(zip(columns, units, strict=True))
    return Grid(
        table.title,
        [{"key": column.key, "title": column.title, "unit": unit} for column, unit in pairs],
        [[cell(_in_row(row, c), c.digits, unit) for c, unit in pairs] for row in rows],
        table.note,
    )


def _in_row(row: Document, column: Column) -> object:
    return column.derive(row) if column.derive and column.key not in row else row.get(column.key)
