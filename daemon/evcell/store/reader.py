"""Reading a store of any format, without changing it."""

import heapq
import json
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from evcell.store.chain import BETWEEN_RUNS, Entry, Head, Kind, block_content
from evcell.store.tables import FORMAT_VERSION
from evcell_drivers.inputs import InputError, quoted

FILE_NAME = "evcell.sqlite"

Document = dict[str, Any]

DAMAGE = (sqlite3.DatabaseError, json.JSONDecodeError, UnicodeDecodeError, zlib.error, struct.error)

# Whatever has been done to a row, these give the types that an `Entry` has.
_POSITION = "ifnull(CAST(position AS INTEGER), -1)"
_HASH = "ifnull(CAST(hash AS BLOB), x'')"


class Reader:
    """It is opened only on entering it, and then sees the store as it was at that moment."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / FILE_NAME
        self.version = 0

    def __enter__(self) -> Self:
        directory = self.path.parent
        try:
            self._open()
        except FileExistsError:
            raise InputError(f"{directory}: is not a directory") from None
        except OSError as error:
            raise InputError(f"{directory}: {error.strerror}") from None
        except sqlite3.Error as error:
            raise InputError(f"{self.path}: {error}") from None
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._db.close()
        if isinstance(error, DAMAGE):
            message = f"{self.path}: cannot be read: {error}. `evcell verify` finds damage"
            raise InputError(message) from error

    def _open(self) -> None:
        if not self.path.exists():
            raise InputError(f"{self.path.parent}: holds no runs; name their place with --data")
        try:
            self._connect("mode=rw")
        except sqlite3.OperationalError:
            # SQLite makes an index file beside it, which a full or read-only disk refuses.
            if self._has_log:
                self._connect("mode=rw", "PRAGMA locking_mode = EXCLUSIVE")
            else:
                self._connect("immutable=1")
        if self.version == 0:
            raise InputError(f"{self.path}: is not an evcell store")
        self._db.execute("BEGIN")

    @property
    def _has_log(self) -> bool:
        log = self.path.with_name(f"{FILE_NAME}-wal")
        return log.exists() and log.stat().st_size > 0

    def _connect(self, options: str, *set_up: str) -> None:
        uri = f"{self.path.absolute().as_uri()}?{options}"
        # One thread at a time uses it, though not the one that opened it.
        self._db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            for statement in set_up:
                self._db.execute(statement)
            (self.version,) = self._db.execute("PRAGMA user_version").fetchone()
        except sqlite3.Error:
            self._db.close()
            raise
        if self.version > FORMAT_VERSION:
            raise InputError(f"{self.path}: format {self.version} needs a newer evcell than this")

    def runs(self) -> Iterator[tuple[Document, Document | None]]:
        """The record and the result of each run, oldest first."""
        for record, result in self._db.execute("SELECT record, result FROM runs ORDER BY rowid"):
            yield json.loads(record), json.loads(result) if result else None

    def find_run(self, name: str) -> str:
        """The id of the run that a user names, by that id or as `last`."""
        query = "SELECT run_id FROM runs WHERE ?1 IN (run_id, 'last') ORDER BY rowid DESC LIMIT 1"
        for (run_id,) in self._db.execute(query, (name,)):
            return str(run_id)
        if name == "last":
            raise InputError(f"{self.path}: holds no runs")
        raise InputError(f"{self.path}: no run {quoted(name)}; `evcell runs` lists them")

    def run(self, run_id: str) -> tuple[Document, Document | None]:
        query = "SELECT record, result FROM runs WHERE run_id = ?"
        record, result = self._db.execute(query, (run_id,)).fetchone()
        return json.loads(record), json.loads(result) if result else None

    def events(self, run_id: str) -> list[Document]:
        return self._documents("SELECT event FROM events WHERE run_id = ? ORDER BY id", run_id)

    def samples(self, run_id: str) -> Iterator[dict[str, float]]:
        names = self.run(run_id)[0]["sample_columns"]
        return (dict(zip(names, row, strict=True)) for row in self.rows(run_id, *names))

    def rows(self, run_id: str, *names: str) -> Iterator[tuple[float, ...]]:
        """Of these columns only, in the order in which the run has them."""
        columns = self.run(run_id)[0]["sample_columns"]
        layout = struct.Struct("<" + "".join("d" if name in names else "8x" for name in columns))
        query = "SELECT data FROM sample_blocks WHERE run_id = ? ORDER BY id"
        for (data,) in self._db.execute(query, (run_id,)):
            yield from layout.iter_unpack(zlib.decompress(data))

    def head(self, chain: str) -> Head:
        query = f"SELECT CAST(length AS INTEGER), {_HASH} FROM chains WHERE name = ?"
        return Head(*self._db.execute(query, (chain,)).fetchone() or ())

    def entries(self, chain: str) -> Iterator[Entry]:
        """Each kind comes in the order in which `events` and `samples` give it."""

        def select(columns: str, table: str) -> sqlite3.Cursor:
            query = f"SELECT {_HASH}, {columns} FROM {table} WHERE run_id IS ? ORDER BY rowid"
            return self._db.execute(query, (None if chain == BETWEEN_RUNS else chain,))

        records = select("CAST(record AS BLOB)", "runs")
        events = select(f"{_POSITION}, CAST(event AS BLOB)", "events")
        blocks = select(f"{_POSITION}, quote(row_count), CAST(data AS BLOB)", "sample_blocks")
        return heapq.merge(
            (Entry(0, Kind.RECORD, text, hash) for hash, text in records),
            (Entry(at, Kind.EVENT, text, hash) for hash, at, text in events),
            (Entry(at, Kind.BLOCK, block_content(n, data), hash) for hash, at, n, data in blocks),
            key=lambda entry: entry.position,
        )

    def _documents(self, query: str, *arguments: str) -> list[Document]:
        return [json.loads(text) for (text,) in self._db.execute(query, arguments).fetchall()]

    def _document(self, query: str, *arguments: str) -> Document | None:
        return next(iter(self._documents(query, *arguments)), None)
