"""The SQLite file that holds a data directory's runs. Every call here blocks."""

import json
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from evcell_drivers.inputs import InputError, quoted

FORMAT_VERSION = 1
FILE_NAME = "evcell.sqlite"

Document = dict[str, Any]

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS runs (
    run_id TEXT PRIMARY KEY,
    cell TEXT NOT NULL,
    record TEXT NOT NULL,  -- JSON: all that was known at the start
    result TEXT            -- JSON: the result document, once the run has ended
);
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY,
    run_id TEXT,           -- NULL between runs
    event TEXT NOT NULL    -- JSON
);
CREATE INDEX IF NOT EXISTS events_by_run ON events (run_id, id);
CREATE TABLE IF NOT EXISTS sample_blocks (
    id INTEGER PRIMARY KEY,
    run_id TEXT NOT NULL,
    row_count INTEGER NOT NULL,
    data BLOB NOT NULL     -- zlib of little-endian doubles, row by row; NaN is bad quality
);
CREATE INDEX IF NOT EXISTS sample_blocks_by_run ON sample_blocks (run_id, id);
CREATE TABLE IF NOT EXISTS replies (
    cell TEXT NOT NULL,
    command_id TEXT NOT NULL,
    reply TEXT NOT NULL,
    PRIMARY KEY (cell, command_id)
);
CREATE TABLE IF NOT EXISTS latches (cell TEXT PRIMARY KEY, reason TEXT NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Store:
    """It is opened, and with `create` made, only on entering it."""

    def __init__(self, directory: Path, *, create: bool = False) -> None:
        self._path = directory / FILE_NAME
        self._create = create

    def __enter__(self) -> Self:
        directory = self._path.parent
        try:
            if self._create:
                directory.mkdir(parents=True, exist_ok=True)
            elif not self._path.exists():
                raise InputError(f"{directory}: holds no runs; name their place with --data")
            # One thread at a time uses it, though not the one that opened it.
            self._db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
            self._check_format()
        except FileExistsError:
            raise InputError(f"{directory}: is not a directory") from None
        except OSError as error:
            raise InputError(f"{directory}: {error.strerror}") from None
        except sqlite3.Error as error:
            raise InputError(f"{self._path}: {error}") from None
        return self

    def __exit__(self, *exception: object) -> None:
        self._db.close()

    def _check_format(self) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(f"{self._path}: format {version} needs a newer evcell than this one")
        if version == 0 and self._create:
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.executescript(_SCHEMA)
        elif version == 0:
            raise InputError(f"{self._path}: is not an evcell store")

    def begin_run(self, record: Document) -> None:
        self._db.execute(
            "INSERT INTO runs VALUES (?, ?, ?, NULL)",
            (record["run_id"], record["cell"], json.dumps(record)),
        )

    def finish_run(self, result: Document) -> None:
        self._db.execute(
            "UPDATE runs SET result = ? WHERE run_id = ?", (json.dumps(result), result["run_id"])
        )

    def add_event(self, event: Document) -> None:
        self._db.execute(
            "INSERT INTO events VALUES (NULL, ?, ?)", (event["run_id"], json.dumps(event))
        )

    def add_samples(self, run_id: str, rows: Sequence[Sequence[float]]) -> None:
        layout = struct.Struct(f"<{len(rows[0])}d")
        data = zlib.compress(b"".join(layout.pack(*row) for row in rows), level=1)
        self._db.execute(
            "INSERT INTO sample_blocks VALUES (NULL, ?, ?, ?)", (run_id, len(rows), data)
        )

    def remember_reply(self, cell: str, reply: Document) -> None:
        self._db.execute(
            "INSERT INTO replies VALUES (?, ?, ?)", (cell, reply["id"], json.dumps(reply))
        )

    def reply_to(self, cell: str, command_id: str) -> Document | None:
        query = "SELECT reply FROM replies WHERE cell = ? AND command_id = ?"
        return next(self._documents(query, cell, command_id), None)

    def set_latch(self, cell: str, reason: Mapping[str, str] | None) -> None:
        if reason is None:
            self._db.execute("DELETE FROM latches WHERE cell = ?", (cell,))
        else:
            self._db.execute("REPLACE INTO latches VALUES (?, ?)", (cell, json.dumps(reason)))

    def latch(self, cell: str) -> Document | None:
        return next(self._documents("SELECT reason FROM latches WHERE cell = ?", cell), None)

    def unfinished_runs(self, cell: str) -> list[Document]:
        return list(
            self._documents("SELECT record FROM runs WHERE cell = ? AND result IS NULL", cell)
        )

    def last_result(self, cell: str) -> Document | None:
        query = "SELECT result FROM runs WHERE cell = ? AND result NOT NULL ORDER BY rowid DESC"
        return next(self._documents(f"{query} LIMIT 1", cell), None)

    def runs(self) -> Iterator[tuple[Document, Document | None]]:
        """The record and the result of each run, oldest first."""
        for record, result in self._db.execute("SELECT record, result FROM runs ORDER BY rowid"):
            yield json.loads(record), json.loads(result) if result else None

    def last_run_id(self) -> str:
        for (run_id,) in self._db.execute("SELECT run_id FROM runs ORDER BY rowid DESC LIMIT 1"):
            return str(run_id)
        raise InputError(f"{self._path}: holds no runs")

    def run(self, run_id: str) -> tuple[Document, Document | None]:
        query = "SELECT record, result FROM runs WHERE run_id = ?"
        for record, result in self._db.execute(query, (run_id,)):
            return json.loads(record), json.loads(result) if result else None
        raise InputError(f"{self._path}: no run {quoted(run_id)}; `evcell runs` lists them")

    def events(self, run_id: str) -> list[Document]:
        return list(
            self._documents("SELECT event FROM events WHERE run_id = ? ORDER BY id", run_id)
        )

    def samples(self, run_id: str) -> Iterator[dict[str, float]]:
        columns = self.run(run_id)[0]["sample_columns"]
        query = "SELECT data FROM sample_blocks WHERE run_id = ? ORDER BY id"
        for (data,) in self._db.execute(query, (run_id,)):
            for row in struct.iter_unpack(f"<{len(columns)}d", zlib.decompress(data)):
                yield dict(zip(columns, row, strict=True))

    def _documents(self, query: str, *arguments: str) -> Iterator[Document]:
        return (json.loads(text) for (text,) in self._db.execute(query, arguments).fetchall())
