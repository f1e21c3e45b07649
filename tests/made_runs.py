"""Stored runs whose every value the test chooses."""

import sqlite3
from contextlib import closing

from evcell.store import FILE_NAME, Store

STARTED_UTC = "2026-03-29T00:59:58.000+00:00"


def store_run(folder, run_id, blocks=(), *, signals=("dyno.speed_mps",), events=(), **fields):
    """`fields` replace keys of its result. With `outcome=None` it is left unfinished."""
    record = {
        "run_id": run_id,
        "sequence": "third-party",
        "simulated": True,
        "cell": "cell-1",
        "operator": "night shift",
        "started_utc": STARTED_UTC,
        "params": {},
        "software_version": "0.1.0",
        "sample_columns": ["time_s", *signals],
    }
    record |= {key: fields[key] for key in record if key in fields}
    result = record | {
        "outcome": "completed",
        "valid": True,
        "reason": {"code": "completed", "message": "It ran to its end."},
        "checks": [],
        "results": {},
        "resumable": False,
    }
    with Store(folder) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        store.begin_run(record)
        for event in events:
            store.add_event({"run_id": run_id, "utc": STARTED_UTC} | event)
        for rows in blocks:
            store.add_samples(run_id, rows, None)
        if (result | fields)["outcome"]:
            return store.finish_run(result | fields, {"kind": "end", "run_id": run_id})
    return None


def in_blocks(rows, size):
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def tamper(folder, statement):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        assert db.execute(statement).rowcount
