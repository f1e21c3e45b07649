"""A run's samples in the formats of other programs, written a batch at a time."""

from importlib import import_module
from importlib.util import find_spec
from typing import BinaryIO, NamedTuple

from evcell.export.table import Progress, Table, Tally
from evcell.store import Reader
from evcell_drivers.inputs import InputError, unknown

__all__ = ["FORMATS", "Tally", "require", "write"]


class Format(NamedTuple):
    suffix: str
    media_type: str


FORMATS = {
    "csv": Format(".csv", "text/csv"),
    "parquet": Format(".parquet", "application/vnd.apache.parquet"),
    "mdf4": Format(".mf4", "application/octet-stream"),
}

_LIBRARIES = {"parquet": "pyarrow", "mdf4": "asammdf"}


def require(format: str) -> None:
    """Raises InputError unless that format can be written here."""
    if format not in FORMATS:
        raise InputError(unknown("format", format, FORMATS))
    if (library := _LIBRARIES.get(format)) and not find_spec(library):
        raise InputError(
            f"the format {format} needs {library}, which is not installed. In evcell's source "
            "folder and environment, run: pip install --constraint constraints.txt '.[export]'"
        )


def write(
    store: Reader,
    run_id: str,
    format: str,
    file: BinaryIO,
    progress: Progress = lambda done, total: None,
    *,
    salvage: bool = False,
) -> Tally:
    """A damaged block is an InputError, unless `salvage` leaves it out. `file` stays open."""
    require(format)
    with store.blamed():
        table = Table(store, store.find_run(run_id), salvage=salvage)
    # Only now, since the libraries are large.
    import_module(f"{__name__}.to_{format}").write(table, file, progress)
    return table.tally
