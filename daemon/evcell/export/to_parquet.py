"""Apache Parquet, through pyarrow."""

import json
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evcell.export.table import Progress, Table
from evcell.history import unit_of

_ROW_GROUP_BYTES = 16 << 20


def write(table: Table, file: BinaryIO, progress: Progress) -> None:
    units = {name: unit_of(name) for name in ("time_s", *table.signals)}
    time, *signals = (
        pa.field(name, pa.float64(), metadata={"unit": units[name]}) for name in units
    )
    schema = pa.schema(
        [time, ("utc", pa.timestamp("us", "UTC")), ("state", pa.string()), *signals],
        # The units again, since only Arrow's own readers see those of a field.
        metadata=table.facts | {"units": json.dumps(units)},
    )
    states = pa.array([state or None for state in table.states], pa.string())
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        for batch in table.batches(progress, _ROW_GROUP_BYTES):
            readings = (pa.array(values, mask=~np.isfinite(values)) for values in batch.signals)
            columns = [batch.time_s, batch.utc, states.take(batch.states), *readings]
            writer.write_batch(pa.record_batch(columns, schema=schema))
    table.finish(progress)
