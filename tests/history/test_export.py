"""Each format is read back by something other than its writer."""

import csv
import io
import json
import math
import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import duckdb
import pandas
import pytest

from evcell import export
from evcell.store import Reader
from evcell_drivers.inputs import InputError
from made_runs import in_blocks, store_run, tamper
from mdf_reader import Mdf
from support import ROOT

ORIGIN = datetime(2026, 3, 29, 0, 59, 58, tzinfo=UTC)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
UNITS = {"isolation.resistance_ohm": "Ω", "ambient.temperature_c": "°C", "switch.on": ""}
ROWS = [
    (0.0, 0.1 + 0.2, -0.0, 1.0),
    (1.25, math.nan, 5e-324, 0.0),
    (2.5, 1.2345678901234567e29, 0.0, math.nan),
    (144_000.000001, -1 / 3, math.nan, 1.0),
]
EVENTS = [
    {"kind": "state", "time_s": 1, "utc": "2026-03-29T00:59:59.000+00:00", "state": "soak"},
    {"kind": "state", "time_s": 2.5, "state": "über"},
    {"kind": "alert", "time_s": 3},
    {"kind": "state", "time_s": 9, "state": "soak"},
]

each_format = pytest.mark.parametrize("format", ["csv", "parquet", "mdf4"])


def from_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file, strict=True)
    parsers = {"utc": datetime.fromisoformat, "state": str}
    return {
        name: [parsers.get(name, float)(row[n]) if row[n] else None for row in rows]
        for n, name in enumerate(names)
    }


def from_parquet(path):
    query = "SELECT * REPLACE (epoch_us(utc) AS utc) FROM read_parquet(?)"
    cursor = duckdb.execute(query, [str(path)])
    rows = cursor.fetchall()
    columns = {each[0]: [row[n] for row in rows] for n, each in enumerate(cursor.description)}
    return columns | {"utc": [EPOCH + timedelta(microseconds=us) for us in columns["utc"]]}


def from_mdf4(path):
    mdf = Mdf(path.read_bytes())
    assert mdf.time_channel == "time_s"
    start = EPOCH + timedelta(microseconds=round(mdf.start_ns, -3) // 1000)
    return mdf.values | {
        "utc": [start + timedelta(seconds=time_s) for time_s in mdf.values["time_s"]],
        "state": [state or None for state in mdf.values["state"]],
    }


def parquet_facts(path):
    pairs = duckdb.execute("SELECT key, value FROM parquet_kv_metadata(?)", [str(path)]).fetchall()
    return {key.decode(): value.decode() for key, value in pairs}


def facts_of(path):
    return Mdf(path.read_bytes()).facts if path.suffix == ".mdf4" else parquet_facts(path)


def exported(data, format, *progress, folder=None, run_id="run", **options):
    path = (folder or data) / f"out.{format}"
    with Reader(data) as store, path.open("wb") as file:
        tally = export.write(store, run_id, format, file, *progress, **options)
        assert not file.closed
    columns = {"csv": from_csv, "parquet": from_parquet, "mdf4": from_mdf4}[format](path)
    assert tally.rows == len(columns["time_s"])
    return path, columns


def assert_same_bits(columns, names, rows):
    for name, values in zip(names, zip(*rows, strict=True), strict=True):
        expected = [None if math.isnan(value) else value.hex() for value in values]
        assert [None if value is None else value.hex() for value in columns[name]] == expected


@each_format
def test_values_times_and_states_come_back_as_they_were(tmp_path, format):
    store_run(tmp_path, "run", in_blocks(ROWS, 3), signals=UNITS, events=EVENTS)
    _, columns = exported(tmp_path, format)
    assert_same_bits(columns, ["time_s", *UNITS], ROWS)
    assert columns["utc"] == [ORIGIN + timedelta(seconds=row[0]) for row in ROWS]
    assert columns["state"] == [None, "soak", "über", "soak"]


@pytest.mark.parametrize(("format", "count"), [("csv", 6000), ("parquet", 22_000), ("mdf4", 6000)])
def test_a_run_of_many_batches_is_whole_and_shows_its_progress(tmp_path, format, count):
    chance, steps = random.Random(0), []
    readings = [math.nan, *(chance.random() for _ in range(20))]
    signals = [f"cell.n{n}_v" for n in range(99)]
    rows = [(n / 20, *chance.choices(readings, k=99)) for n in range(count)]
    store_run(tmp_path, "run", in_blocks(rows, 70), signals=signals)
    _, columns = exported(tmp_path, format, lambda done, total: steps.append(done / total))
    assert_same_bits(columns, ["time_s", *signals], rows)
    assert (steps[0], steps[-1]) == (0, 1)
    assert all(before <= after and before < 1 for before, after in pairwise(steps))
    assert any(0.1 < step < 0.99 for step in steps)


@each_format
@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_of_store(tmp_path, format, version):
    data = ROOT / f"tests/stores/format-{version}"
    with Reader(data) as store:
        run_id = store.run_ids()[0]
        samples = list(store.samples(run_id))
    _, columns = exported(data, format, folder=tmp_path, run_id=run_id)
    assert_same_bits(columns, samples[0], [row.values() for row in samples])
    assert {"pre-checks", "discharge"} < set(columns["state"])


@pytest.mark.parametrize("format", ["parquet", "mdf4"])
def test_the_file_says_what_it_holds(tmp_path, format):
    fields = {"operator": "</e>&\x00Ü", "params": {"vehicle_id": "VIN 1"}, "outcome": "tripped"}
    seal = store_run(tmp_path, "run", [ROWS], signals=UNITS, valid=False, **fields)
    path, _ = exported(tmp_path, format)
    facts = facts_of(path)
    expected = {"run_id": "run", "seal": seal, "simulated": "true", "verdict": "invalid"}
    expected |= {"outcome": "tripped", "operator": "</e>& Ü", "vehicle_id": "VIN 1"}
    assert expected.items() <= facts.items()
    units = Mdf(path.read_bytes()).units if format == "mdf4" else json.loads(facts["units"])
    assert (UNITS | {"time_s": "s"}).items() <= units.items()


@each_format
def test_a_run_that_has_only_just_begun(tmp_path, format):
    store_run(tmp_path, "run", outcome=None, simulated=False)
    path, columns = exported(tmp_path, format)
    assert columns["dyno.speed_mps"] == []
    if format != "csv":
        facts = facts_of(path)
        assert (facts["outcome"], facts["simulated"]) == ("unfinished", "false")
        assert "seal" not in facts


@pytest.mark.parametrize("simulated", [False, True])
def test_pandas_sees_an_ordinary_table(tmp_path, simulated):
    store_run(tmp_path, "run", [ROWS], signals=UNITS, events=EVENTS, simulated=simulated)
    table = pandas.read_csv(exported(tmp_path, "csv")[0])
    assert list(table.columns) == ["time_s", "utc", "state", *UNITS, "simulated"]
    assert {str(table[name].dtype) for name in UNITS} == {"float64"}
    assert list(table["switch.on"].isna()) == [False, False, True, False]
    assert list(table["simulated"]) == [simulated] * 4


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1+A1", "'-1+A1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("\t=1", "' =1"),
        ("a\r\n=1", "a  =1"),
        ("a;=1", "a;'=1"),
        ('a",=1', "a\",'=1"),
        ("pre-checks", "pre-checks"),
    ],
)
def test_no_text_in_a_csv_is_a_formula(tmp_path, text, cell):
    event = {"kind": "state", "time_s": 0, "state": text}
    store_run(tmp_path, "run", [[(0, -1.5)]], signals=[text], events=[event])
    _, columns = exported(tmp_path, "csv")
    assert (columns["state"], columns[cell]) == ([cell], [-1.5])


@each_format
@pytest.mark.parametrize(
    ("damage", "cause", "times_s"),
    [
        ("UPDATE sample_blocks SET data = x'00' WHERE id = 3", "block 3 of its 3", [0, 1]),
        ("UPDATE events SET event = '{'", "an event", [0, 1, 2]),
    ],
)
def test_damage_stops_an_export_unless_it_is_to_salvage(tmp_path, format, damage, cause, times_s):
    store_run(tmp_path, "run", [[(n, 1)] for n in range(3)])
    tamper(tmp_path, damage)
    with Reader(tmp_path) as store, pytest.raises(InputError, match=cause):
        export.write(store, "run", format, io.BytesIO())
    path, columns = exported(tmp_path, format, salvage=True)
    assert columns["time_s"] == times_s
    assert format == "csv" or facts_of(path)["salvaged"] == "true"
