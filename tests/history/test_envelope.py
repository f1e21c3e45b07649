import math
import random

import pytest

from evcell.history import envelope
from evcell.store import Reader
from evcell_drivers.inputs import InputError
from made_runs import in_blocks, store_run, tamper
from support import ROOT

SPEED = "dyno.speed_mps"


def plot(folder, *window, **options):
    with Reader(folder) as store:
        found = envelope(store, "run", [SPEED], *window, **options)
    return found | found["signals"][SPEED]


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """9000 blocks of two rows, at 4 Hz, with an outage from 2000 s to 2600 s."""
    folder, chance = tmp_path_factory.mktemp("long"), random.Random(1)
    rows = [(n / 4 + (600 if n >= 8000 else 0), chance.gauss(0, 1)) for n in range(18_000)]
    resume = {"kind": "resume", "time_s": 2600, "outage_s": 600}
    store_run(folder, "run", in_blocks(rows, 2), events=[resume])
    return folder, rows


def test_each_slice_has_the_lowest_and_highest_of_its_rows(tmp_path):
    chance = random.Random(0)
    values = [chance.gauss(0, 1) for _ in range(8001)]
    # Wide enough that slices straddle the batches in which rows are read.
    rows = [(n / 8, value, *[0.0] * 99) for n, value in enumerate(values)]
    signals = SPEED, *(f"other.n{n}" for n in range(99))
    store_run(tmp_path, "run", in_blocks(rows, 333), signals=signals)
    slices = in_blocks(values[:-1], 1000)
    slices[-1].append(values[-1])
    found = plot(tmp_path, points=8)
    assert (found["min"], found["max"]) == (list(map(min, slices)), list(map(max, slices)))
    assert found["time_s"] == pytest.approx([62.5 + 125 * n for n in range(8)], abs=0.1)
    assert found["exact"]


def test_a_bad_reading_is_a_gap_only_where_the_slice_has_no_good_one(tmp_path):
    values = [1, math.nan, math.nan, math.nan, 5, 6]
    store_run(tmp_path, "run", [list(enumerate(values))])
    assert plot(tmp_path, points=3)["max"] == [1, None, 6]


def test_slow_rows_are_joined_but_an_outage_is_not(tmp_path):
    store_run(tmp_path, "run", [[(0, 1), (2, 2), (4, 3)], [(64, 4), (66, 5)]])
    found = plot(tmp_path)
    assert (found["time_s"], found["min"]) == ([0, 2, 4, 34, 64, 66], [1, 2, 3, None, 4, 5])


@pytest.mark.parametrize("quick", [False, True])
def test_a_long_run_keeps_its_ends_and_its_one_gap(long_run, quick):
    folder, rows = long_run
    found = plot(folder, points=5000, quick=quick)
    assert found["exact"] is not quick
    assert len(found["time_s"]) <= 5000
    assert found["time_s"] == sorted(found["time_s"])
    assert [found["time_s"][0], found["time_s"][-1]] == pytest.approx([0, rows[-1][0]], abs=1)
    gaps_s = [t for t, high in zip(found["time_s"], found["max"], strict=True) if high is None]
    assert gaps_s == pytest.approx([2300], abs=2)


@pytest.mark.parametrize("window", [(100, 110), (100.25, 100.25), (-5, 3), (5090, 9999)])
def test_a_window_has_just_its_rows_and_is_exact_even_when_quick(long_run, window):
    folder, rows = long_run
    found = plot(folder, *window, quick=True)
    inside = [row for row in rows if window[0] <= row[0] <= window[1]]
    assert list(zip(found["time_s"], found["max"], strict=True)) == inside
    assert found["exact"]


@pytest.mark.parametrize("window", [(-9, -1), (2100, 2200), (9000, None)])
def test_a_window_without_rows_is_empty(long_run, window):
    assert plot(long_run[0], *window)["time_s"] == []


def test_only_the_exact_envelope_reads_all_of_large_blocks(tmp_path):
    rows = [(n / 20, 99.0 if n == 59_999 else 1.0) for n in range(120_000)]
    store_run(tmp_path, "run", in_blocks(rows, 6000))
    quick, exact = plot(tmp_path, quick=True), plot(tmp_path)
    assert (quick["exact"], set(quick["max"]), quick["damaged_blocks"]) == (False, {1}, 0)
    assert (exact["exact"], set(exact["max"])) == (True, {1, 99})


@pytest.mark.parametrize(
    "change",
    [
        "data = x'00'",
        "data = 'text'",
        "data = substr(data, 1, length(data) - 2)",
        "row_count = 9",
        "row_count = 0",
        "row_count = -1",
        "row_count = 'ten'",
    ],
)
def test_damaged_blocks_are_counted_and_the_rest_is_shown(tmp_path, change):
    store_run(tmp_path, "run", in_blocks([(n, n) for n in range(50)], 10))
    tamper(tmp_path, f"UPDATE sample_blocks SET {change} WHERE id IN (1, 3)")
    found = plot(tmp_path, 0, 45, quick=True)
    assert found["max"] == [*range(10, 20), None, *range(30, 46)]
    assert (found["exact"], found["damaged_blocks"]) == (False, 2)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_rows_that_format_1_took_over_from_the_run_before_are_left_out(tmp_path, size):
    rows = [(1.5, 99), (0, 1), (1, 2), (2, 3)]
    store_run(tmp_path, "run", in_blocks(rows, size))
    assert plot(tmp_path)["max"] == [1, 2, 3]


def test_a_run_that_has_only_just_begun(tmp_path):
    store_run(tmp_path, "run", outcome=None)
    assert plot(tmp_path, quick=True)["time_s"] == []


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_of_store_keeps_its_peak(version):
    with Reader(ROOT / f"tests/stores/format-{version}") as store:
        run_id = store.run_ids()[0]
        found = envelope(store, run_id, ["cycler.power_w"], points=3)
        peak_w = max(row["cycler.power_w"] for row in store.samples(run_id))
    assert max(found["signals"]["cycler.power_w"]["max"]) == peak_w > 1000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("run", ["dyno.speed"]), "did you mean 'dyno.speed_mps'"),
        (("../run", [SPEED]), "no run"),
        (("run", [SPEED], 5, 4), "from_s"),
        (("run", [SPEED], math.nan), "from_s"),
        (("run", [SPEED], None, None, 0), "points"),
        (("run", [SPEED], None, None, 10_001), "points"),
    ],
)
def test_bad_requests(long_run, arguments, cause):
    with Reader(long_run[0]) as store, pytest.raises(InputError, match=cause):
        envelope(store, *arguments)
