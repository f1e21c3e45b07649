"""Apache Parquet, through pyarrow."""

from collections.abc import Container, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evcell_drivers.inputs import quoted
from evcell_drivers.tables.headers import Header
from evcell_drivers.tables.limits import MAX_ROWS
from evcell_drivers.tables.source import BLOCK_ROWS, Block, Cells, Remarks, damaged

_BUFFER_BYTES = 1 << 20  # without one, a whole row group is read at once
_ERRORS = pa.ArrowException, OSError, ValueError


class ParquetSource:
    separator: str | None = None
    sample: Sequence[Sequence[str]] = ()

    def __init__(self, file: BinaryIO, remarks: Remarks) -> None:
        self.remarks = remarks
        try:
            self._file = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            self.headers = [
                Header(field.name, (field.metadata or {}).get(b"unit", b"").decode())
                for field in self._file.schema_arrow
            ]
        except _ERRORS as error:
            raise damaged(remarks, "Parquet", error) from None
        if self._file.metadata.num_rows > MAX_ROWS:
            raise remarks.error(f"has more than the limit of {MAX_ROWS} rows")

    def blocks(self, places: Sequence[int], labels: Container[int]) -> Iterator[Block]:
        names = [self.headers[place].text for place in places]
        for name in names:
            if sum(header.text == name for header in self.headers) > 1:
                raise self.remarks.error(f"has more than one column named {quoted(name)}")
        done, total = 0, self._file.metadata.num_rows
        try:
            for batch in self._file.iter_batches(BLOCK_ROWS, columns=names, use_threads=False):
                lines = np.arange(len(batch)) + done + 1
                done += len(batch)
                yield Block(lines, [_cells(batch.column(name)) for name in names], done / total)
        except _ERRORS as error:
            raise damaged(self.remarks, "Parquet", error) from None


def _cells(column: Any) -> Cells:
    kind, types = column.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        column = column.cast(pa.float64(), safe=False)
    elif not (types.is_timestamp(kind) or types.is_duration(kind)):
        return list(column.cast(pa.string()).fill_null("").to_pylist())
    return np.array(column.to_numpy(zero_copy_only=False))
