"""xlsx, Parquet and MDF4, each under a name that does not give it away."""

import sys
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from asammdf import MDF, Signal
from typer.testing import CliRunner

from evcell.cli import app
from evcell_drivers.inputs import InputError
from evcell_drivers.tables import Column, Options, read_table
from made_runs import store_run

TIME = Column("time", "s", kind="time")
SPEED = Column("speed", "km/h", blanks=True)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def mdf(path, *groups):
    with MDF(version="4.10") as file:
        for signals in groups:
            file.append(signals)
        file.save(path.with_suffix(".mf4")).rename(path)
    return path


@pytest.mark.parametrize(
    "times",
    [
        [0, 1.5],
        [time(23, 59, 59), time(0, 0, 0, 500_000)],
        [datetime(2024, 1, 31, 23, 59, 59), datetime(2024, 2, 1, 0, 0, 0, 500_000)],
        [timedelta(hours=30), timedelta(hours=30, seconds=1.5)],
    ],
)
def test_the_sheet_that_has_the_columns_is_read(tmp_path, times):
    rows = [["Run 7"], [], [None, "Time", "Speed"], [None, "s", "m/s"]]
    rows += [[None, times[0], 1.125], [], [None, times[1], "2,5"]]
    table = read_table(workbook(tmp_path / "a.csv", Cover=[["Report"]], Log=rows), [TIME, SPEED])
    assert table["time"].tolist() == [0, 1.5]
    assert table["speed"] == pytest.approx([4.05, 9])
    assert table.place(table.lines[1]).endswith("a.csv, sheet 'Log': row 7")


def test_of_two_sheets_that_have_the_columns_the_user_chooses(tmp_path):
    path = workbook(tmp_path / "a", Cold=[["speed_kmh"], [1]], Hot=[["speed_kmh"], [2]])
    with pytest.raises(InputError, match=r"'Cold' and 'Hot'.*--read sheet=NAME"):
        read_table(path, [SPEED])
    for name in ("hot", "2"):
        assert read_table(path, [SPEED], Options(sheet=name))["speed"].tolist() == [2]


def test_a_cell_that_is_shown_in_percent_is_read_as_shown(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx", A=[["soc_percent"], [0.85], [85]]))
    book["A"]["A2"].number_format = "0%"
    book["A"]["A3"].number_format = '0" %"'
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx", [Column("soc", "%")])["soc"].tolist() == [85, 85]


def test_a_workbook_that_unzips_beyond_reason_is_refused(tmp_path):
    path = workbook(tmp_path / "a", A=[["speed_kmh"], [1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", b" " * (20 << 20))
    with pytest.raises(InputError, match=r"unzipped.*limit of 16 MiB"):
        read_table(path, [SPEED])


def test_parquet_has_its_own_types(tmp_path):
    count = 70_000
    stamps = np.datetime64("2024-01-01", "ns") + np.arange(count) * np.timedelta64(100, "ms")
    phases = pa.array(["a", None] * (count // 2)).dictionary_encode()
    columns = {"Time": stamps, "speed_mps": [None, *[10] * (count - 1)], "phase": phases}
    pq.write_table(pa.table(columns), tmp_path / "a")
    table = read_table(tmp_path / "a", [TIME, SPEED, Column("phase", kind="text", blanks=True)])
    assert table["time"] == pytest.approx(np.arange(count) / 10)
    assert table["speed"][:2] == pytest.approx([np.nan, 36], nan_ok=True)
    assert table["phase"][-2:].tolist() == ["a", ""]
    with pytest.raises(InputError, match="row 1: column 'speed_mps'"):
        read_table(tmp_path / "a", [Column("speed", "mph")])


def test_mdf_groups_are_brought_onto_the_fastest_without_bridging_a_gap(tmp_path):
    fast_s = np.arange(140_000) / 10
    slow_s = np.delete(np.arange(70_000) / 5, range(500, 1000))
    path = mdf(
        tmp_path / "a",
        [
            Signal(2 * slow_s, slow_s, "km/h", "Speed"),
            Signal(np.int8(slow_s > 50), slow_s, "", "Phase"),
        ],
        [Signal(np.full(len(fast_s), 5000), fast_s, "mA", "Current")],
    )
    table = read_table(path, [TIME, SPEED, Column("current", "A"), Column("phase", kind="text")])
    known = ((fast_s <= 99.8) | (fast_s >= 200)) & (fast_s <= slow_s[-1])
    np.testing.assert_equal(table["time"], fast_s)
    np.testing.assert_allclose(table["speed"], np.where(known, 2 * fast_s, np.nan))
    assert set(table["current"]) == {5}
    assert table["phase"][500:503].tolist() == ["0", "0", "1"]
    assert "interpolated onto the times of 'Current'" in table.notes[0]


@pytest.mark.parametrize("form", ["csv", "parquet", "mdf4"])
def test_our_own_exports_are_read(tmp_path, form):
    state = {"kind": "state", "state": "drive", "time_s": 1, "utc": "2026-01-01T00:00:01+00:00"}
    store_run(tmp_path, "run", [np.array([[0, 10], [1, np.nan], [2.5, 20]])], events=[state])
    path = tmp_path / "exported"
    arguments = ["export", "run", "--format", form, "-o", str(path), "--data", str(tmp_path)]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    table = read_table(path, [TIME, SPEED, Column("state", kind="text", blanks=True)])
    assert table["time"].tolist() == [0, 1, 2.5]
    assert table["speed"] == pytest.approx([36, np.nan, 72], nan_ok=True)
    assert table["state"].tolist() == ["", "drive", "drive"]


@pytest.fixture
def samples(tmp_path):
    times_s = np.arange(5000.0)
    pq.write_table(pa.table({"time_s": times_s, "speed_kmh": times_s}), tmp_path / "Parquet")
    mdf(tmp_path / "MDF", [Signal(times_s, times_s, "km/h", "speed")])
    workbook(tmp_path / "xlsx", A=[["time_s", "speed_kmh"], [0, 1]])
    return tmp_path


@pytest.mark.parametrize("form", ["xlsx", "Parquet", "MDF"])
def test_a_file_that_is_cut_short_is_refused(samples, form):
    whole = (samples / form).read_bytes()
    (samples / form).write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=f"cannot be read as {form}"):
        read_table(samples / form, [TIME, SPEED])


@pytest.mark.parametrize(("form", "module"), [("Parquet", "from_parquet"), ("MDF", "from_mdf")])
def test_a_missing_extra_is_named(samples, monkeypatch, form, module):
    monkeypatch.setitem(sys.modules, f"evcell_drivers.tables.{module}", None)
    with pytest.raises(InputError, match=r"pip install 'evcell\[export\]'"):
        read_table(samples / form, [TIME, SPEED])
