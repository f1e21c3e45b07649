"""Excel workbooks, row by row through openpyxl."""

import warnings
import zipfile
from collections.abc import Container, Iterator, Sequence
from datetime import date, time, timedelta
from itertools import islice
from typing import Any, BinaryIO

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._reader import WorkSheetParser

from evcell_drivers.inputs import InputError, quoted, unknown
from evcell_drivers.tables import limits
from evcell_drivers.tables.layout import HEAD_ROWS, Layout, Request, Row
from evcell_drivers.tables.matching import Matcher
from evcell_drivers.tables.numerals import Exact
from evcell_drivers.tables.source import Block, Remarks, damaged

_BLOCK_CELLS = 100_000
_SMALL_BYTES = 16 << 20  # however well it packs


class Sheet:
    separator: str | None = None
    sample: Sequence[Sequence[str]] = ()

    def __init__(self, sheet: Any, request: Request, name: str) -> None:
        self.title, self.remarks = str(sheet.title), Remarks(name, "row")
        self._expected_rows = sheet.max_row or limits.MAX_SHEET_ROWS
        self._rows = self._filled_rows(sheet)
        self._head = self._take(HEAD_ROWS, 5 * _BLOCK_CELLS)
        self._layout = Layout(self._head, request, self.remarks, None)
        self.headers = self._layout.headers

    def _filled_rows(self, sheet: Any) -> Iterator[Row]:
        """Not by `iter_rows`, which keeps each row's height and trusts the stated dimensions."""
        book = sheet.parent
        parser = WorkSheetParser(
            sheet._get_source(),
            sheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for count, (number, cells) in enumerate(parser.parse(), 1):
            parser.row_dimensions.clear()
            if max(count, number) > limits.MAX_SHEET_ROWS:
                raise self.remarks.error(f"has more than {limits.MAX_SHEET_ROWS} rows")
            texts = {
                cell["column"]: _spelled(ReadOnlyCell(sheet, **cell))
                for cell in cells
                if cell["value"] is not None
            }
            if texts:
                yield number, [texts.get(column, "") for column in range(1, max(texts) + 1)]

    def _take(self, most_rows: int, most_cells: int) -> list[Row]:
        rows = []
        try:
            with warnings.catch_warnings(action="ignore"):  # of features that openpyxl lacks
                for row in islice(self._rows, most_rows):
                    rows.append(row)
                    most_cells -= len(row[1])
                    if most_cells < 0:
                        break
        except InputError:
            raise
        except Exception as error:  # openpyxl lets errors of many kinds through
            raise damaged(self.remarks, "xlsx", error) from None
        return rows

    def blocks(self, places: Sequence[int], labels: Container[int]) -> Iterator[Block]:
        rows = self._head
        while rows:
            yield self._layout.block(rows, places, min(rows[-1][0] / self._expected_rows, 1))
            rows = self._take(_BLOCK_CELLS, _BLOCK_CELLS)


def _spelled(cell: Any) -> str:
    match value := cell.value:
        case bool() | str():
            return str(value)
        case int() | float():
            # A cell that shows 85% holds 0.85. A quoted or escaped sign is a mere label.
            form = cell.number_format
            is_share = "%" in form and '"' not in form and "\\%" not in form
            return f"{value * 100:.14e}%" if is_share else Exact(value)
        case date() | time():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(abs(value.total_seconds()), 60)
            sign = "-" * (value < timedelta())
            return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def open_sheet(file: BinaryIO, request: Request, remarks: Remarks) -> Sheet:
    """The one that the user names, or else the only one that has the wanted columns."""
    sheets = _worksheets(file, remarks)

    def opened(sheet: Any) -> Sheet:
        where = f"{remarks.name}, sheet {quoted(sheet.title)}" if sheets[1:] else remarks.name
        return Sheet(sheet, request, where)

    if (wanted := request.options.sheet) is not None:
        by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        by_name |= {sheet.title.casefold(): sheet for sheet in sheets}
        if wanted.casefold() not in by_name:
            raise remarks.error(unknown("sheet", wanted, (sheet.title for sheet in sheets)))
        return opened(by_name[wanted.casefold()])

    fitting: list[Sheet] = []
    problems: list[str] = []
    for each in [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets:
        try:
            sheet = opened(each)
            Matcher(sheet.headers, Remarks(sheet.remarks.name)).match(
                request.columns, request.wishes
            )
        except InputError as error:
            problems.append(str(error))
            continue
        if fitting:
            raise remarks.error(
                f"the sheets {quoted(fitting[0].title)} and {quoted(sheet.title)} both have the "
                "columns. Choose by --read sheet=NAME"
            )
        fitting.append(sheet)
    if not fitting:
        raise InputError("; ".join(problems[:4]) or f"{remarks.name}: has no worksheet")
    if sheets[1:]:
        fitting[0].remarks.note("is the one that is read. --read sheet=NAME chooses another")
    return fitting[0]


def _worksheets(file: BinaryIO, remarks: Remarks) -> list[Any]:
    try:
        _mind_sizes(zipfile.ZipFile(file).infolist(), remarks)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    except InputError:
        raise
    except Exception as error:
        raise damaged(remarks, "xlsx", error) from None
    return list(book.worksheets)


def _mind_sizes(parts: Sequence[zipfile.ZipInfo], remarks: Remarks) -> None:
    """zipfile gives no more of a part than the size that it declares."""
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise remarks.error("is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx")
    packed = sum(part.compress_size for part in parts)
    whole = sum(part.file_size for part in parts)
    held = sum(part.file_size for part in parts if part.filename.count("/") < 2)
    for size, limit, what in (
        (whole, limits.MAX_UNZIPPED_BYTES, "it is"),
        (whole, max(packed * limits.MAX_ZIP_RATIO, _SMALL_BYTES), "for its packed size, it is"),
        (held, limits.MAX_UNZIPPED_HELD_BYTES, "its strings and styles are"),
    ):
        if size > limit:
            raise remarks.error(
                f"unzipped, {what} larger than the limit of {limits.say_bytes(limit)}. "
                "Save it as CSV"
            )
