"""ASAM MDF 4.10, through asammdf, which gathers the rows in a temporary file before it saves."""

import io
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from asammdf import MDF, Signal

from evcell.export.table import Batch, Progress, Table, printable
from evcell.history import unit_of
from evcell_drivers.inputs import InputError

_TRANSPOSED_DEFLATE = 2
_DATA_BLOCK_BYTES = 4 << 20  # the most that MDF allows in a compressed block
_STEPS = 1000  # half for gathering, and half for saving


def write(table: Table, file: BinaryIO, progress: Progress) -> None:
    if not file.seekable():
        raise InputError("the format mdf4 cannot be written to a pipe; name a file")
    mdf = MDF(version="4.10")
    try:
        mdf.configure(write_fragment_size=_DATA_BLOCK_BYTES)
        mdf.header.start_time = table.origin_utc
        mdf.header.comment = _comment(table)
        _gather(table, mdf, lambda done, total: progress(_STEPS // 2 * done // total, _STEPS))
        blocks = 1 + table.tally.rows * 8 * (1 + len(table.signals)) // _DATA_BLOCK_BYTES

        def saved(count: int) -> None:
            progress(min(_STEPS // 2 * (blocks + count) // blocks, _STEPS - 1), _STEPS)

        mdf.save(_Watched(file, saved), compression=_TRANSPOSED_DEFLATE)
    finally:
        with suppress(OSError):  # it flushes the temporary file, which is of no more use
            mdf.close()
    progress(_STEPS, _STEPS)


def _gather(table: Table, mdf: Any, progress: Progress) -> None:
    batches = table.batches(progress)
    try:
        first = next(batches, None) or table.no_rows()
        mdf.append(_channels(table, first), acq_name=table.facts["run_id"], common_timebase=True)
        for batch in batches:
            readings = [(values, ~np.isfinite(values)) for values in batch.signals]
            mdf.extend(0, [(batch.time_s, None), (batch.states, None), *readings])
    except OSError as error:
        place = f"{tempfile.gettempdir()}, where mdf4 is gathered first"
        raise InputError(f"{place}: {error.strerror}; name another folder in TMPDIR") from None


def _channels(table: Table, first: Batch) -> list[Any]:
    names_of_states: dict[str, object] = {}
    for place, state in enumerate(table.states):
        names_of_states |= {f"val_{place}": place, f"text_{place}": printable(state).encode()}
    state = Signal(first.states, first.time_s, name="state", conversion=names_of_states)
    state.master_metadata = "time_s", 1  # its name, and that it is a time
    readings = (
        Signal(values, first.time_s, unit_of(name), name, invalidation_bits=~np.isfinite(values))
        for name, values in zip(table.signals, first.signals, strict=True)
    )
    return [state, *readings]


def _comment(table: Table) -> str:
    facts = table.facts
    root = ElementTree.Element("HDcomment")
    marks = f"{facts['verdict']}{', simulated' if table.simulated else ''}".upper()
    ElementTree.SubElement(root, "TX").text = f"{marks}: {facts['run_id']}, {facts['outcome']}"
    properties = ElementTree.SubElement(root, "common_properties")
    for name, value in facts.items():
        ElementTree.SubElement(properties, "e", name=name).text = value
    return ElementTree.tostring(root, "unicode")


class _Watched(io.RawIOBase):
    """Counts the blocks of data on their way to the file, since saving reports no progress."""

    def __init__(self, file: BinaryIO, saved: Callable[[int], None]) -> None:
        self._file, self._saved, self._count = file, saved, 0

    def write(self, data: Any) -> int:
        if data[:4] == b"##DZ":
            self._count += 1
            self._saved(self._count)
        return self._file.write(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)
