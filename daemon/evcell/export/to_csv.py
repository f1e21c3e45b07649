"""CSV as in RFC 4180: one header row, and numbers that read back to the same doubles."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np

from evcell.export.table import Progress, Table, printable
from evcell.history.samples import Rows

# A spreadsheet that is set for another separator may begin a cell after either of these.
_FORMULA_START = re.compile(r'(^|[,;])(?=[ "]*[-+=@])')


def write(table: Table, file: BinaryIO, progress: Progress) -> None:
    file.write(
        _lines([[_text(n) for n in ("time_s", "utc", "state", *table.signals, "simulated")]])
    )
    states = np.array([_text(state) for state in table.states], object)
    for batch in table.batches(progress):
        columns = [
            _numbers(batch.time_s),
            np.datetime_as_string(batch.utc, timezone="UTC").tolist(),
            states[batch.states].tolist(),
            *map(_numbers, batch.signals),
            [str(int(table.simulated))] * len(batch.time_s),  # a CSV has no other place for it
        ]
        file.write(_lines(zip(*columns, strict=True)))
    table.finish(progress)


def _lines(rows: Iterable[Sequence[str]]) -> bytes:
    """The csv module would take several times as long, looking for quotes in numbers."""
    return ("\r\n".join(map(",".join, rows)) + "\r\n").encode()


def _text(text: str) -> str:
    text = _FORMULA_START.sub(r"\1'", printable(text))
    return '"' + text.replace('"', '""') + '"' if re.search('[",]', text) else text


def _numbers(values: Rows) -> list[str]:
    """Most readings repeat, so each is spelled once. Going by its bits keeps the sign of zero."""
    bits, places = np.unique(values.view(np.int64), return_inverse=True)
    distinct = bits.view(np.float64).tolist()
    spelled = np.array([repr(each) if math.isfinite(each) else "" for each in distinct], object)
    return list(spelled[places].tolist())
