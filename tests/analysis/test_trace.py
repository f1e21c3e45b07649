import csv

import numpy as np
import pytest

from analyses import MPH, alert, analyze, refusal, schedule_mph, write
from evcell_sequences.tolerance import Target
from support import ROAD_LOAD, failed_checks, measured, shared_data

HEADER = "time_s,speed_mph"


def us06(folder, from_s=0, to_s=600, *, late_s=0, scale=1, stamp=float):
    times_s = np.arange(from_s * 10, to_s * 10 + 1) / 10
    speeds_mph = scale * schedule_mph("us06", times_s - late_s)
    return write(folder / "log.csv", HEADER, zip(map(stamp, times_s), speeds_mph, strict=True))


def cruise(folder, off_mph, *spans, hz=10, target_every=1, seconds=60):
    def row(tick):
        off = any(start <= tick / hz < end for start, end in spans)
        return tick / hz, 30 + off_mph * off, None if tick % target_every else 30

    return write(folder / "log.csv", f"{HEADER},target_mph", map(row, range(seconds * hz + 1)))


@pytest.mark.parametrize(
    ("off_mph", "spans", "violations", "valid"),
    [
        (3, [(5, 6.9), (20, 21.9)], 0, True),
        (3, [(5, 8)], 1, True),
        (-4.5, [(5, 8)], 1, False),
        (3, [(5, 8), (20, 23)], 2, False),
    ],
)
@pytest.mark.parametrize(("hz", "target_every"), [(10, 1), (10, 10), (100, 1)])
def test_excursions_from_a_target_at_any_rate(
    tmp_path, off_mph, spans, violations, valid, hz, target_every
):
    document = analyze("trace", cruise(tmp_path, off_mph, *spans, hz=hz, target_every=target_every))
    results = document["results"]
    assert (results["violations"], document["valid"], document["alerts"]) == (violations, valid, [])
    found = [
        (each["start_s"], each["start_s"] + each["duration_s"]) for each in results["excursions"]
    ]
    assert np.array(found) == pytest.approx(np.array(spans), abs=1 / hz)


def test_a_long_log_has_every_excursion_counted_and_the_first_listed(tmp_path):
    rows = ((t / 10, 33 if 10 <= t % 100 < 40 else 30, 30) for t in range(150_001))
    document = analyze("trace", write(tmp_path / "log.csv", f"{HEADER},target_mph", rows))
    results = document["results"]
    assert (results["violations"], len(results["excursions"])) == (1500, 1000)
    assert results["judged_s"] == pytest.approx(15_000)
    assert "1,500" in alert(document, "excursions-cut")


def test_the_band_is_that_of_every_corner_within_a_second():
    random = np.random.default_rng(0)
    target = Target(np.cumsum(random.exponential(0.05, 400)), random.uniform(0, 30, 400))
    times_s = np.linspace(-2, 23, 200)
    highest = [
        max(*target.at([t - 1, t + 1]), *target.speeds_mps[abs(target.times_s - t) <= 1])
        for t in times_s
    ]
    off_mph = target.deviations_mph(times_s, np.full(200, 40.0))
    assert 40 - off_mph * MPH == pytest.approx(highest)


def test_ratings_follow_from_a_drive_that_is_one_percent_fast(tmp_path):
    log = us06(tmp_path, scale=1.01)
    (ratings,) = analyze("trace", log, schedule="US06", **ROAD_LOAD)["results"]["j2951"]
    found = [ratings[f"{key}_percent"] for key in ("dr", "ascr", "iwr")]
    assert found == pytest.approx([1, 1, 2.01], abs=0.01)
    assert 1 < ratings["er_percent"] < 3.03  # its terms grow as the speed, its square and its cube
    assert "c_lbf_per_mph2" in refusal("trace", log, schedule="us06", a_lbf=30)


def test_a_log_may_start_early_or_late_or_by_the_clock(tmp_path):
    assert analyze("trace", us06(tmp_path, -10, 620), schedule="us06")["valid"]
    assert analyze("trace", us06(tmp_path, 0, 596), schedule="us06")["valid"]
    late = us06(tmp_path, 0, 640, late_s=30)
    assert failed_checks(analyze("trace", late, schedule="us06")) == {"speed-us06"}
    assert analyze("trace", late, schedule="us06", start_s=30)["valid"]
    clocked = us06(tmp_path, stamp=lambda t: f"14:{int(t // 60):02}:{t % 60:04.1f}")
    assert analyze("trace", clocked, schedule="us06")["valid"]
    by_epoch = analyze("trace", us06(tmp_path, stamp=lambda t: 1.7e9 + t), schedule="us06")
    assert by_epoch["valid"]
    assert "start_s" in alert(by_epoch, "schedule-start")


@pytest.mark.parametrize(("from_s", "to_s", "missing_s"), [(0, 300, 296), (100, 600, 100)])
def test_part_of_a_schedule_is_no_pass(tmp_path, from_s, to_s, missing_s):
    document = analyze("trace", us06(tmp_path, from_s, to_s), schedule="us06")
    assert failed_checks(document) == {"coverage"}
    assert measured(document, "coverage") == missing_s


def test_a_gap_is_no_excursion_and_no_pass(tmp_path):
    rows = [(t, 35 if t in (20, 40) else 30, 30) for t in [*range(21), *range(40, 61)]]
    document = analyze("trace", write(tmp_path / "log.csv", f"{HEADER},target_mph", rows))
    assert failed_checks(document) == {"log-complete", "coverage"}
    assert document["results"]["violations"] == 0
    assert "j2951" not in document["results"]


def test_samples_too_far_apart_to_show_a_violation_are_no_pass(tmp_path):
    rows = [(t, 30, 30) for t in range(0, 100, 5)]
    assert not analyze("trace", write(tmp_path / "log.csv", f"{HEADER},target_mph", rows))["valid"]


def test_a_schedule_may_be_a_file(tmp_path):
    own = write(tmp_path / "own.csv", HEADER, [(t, 30) for t in range(61)])
    document = analyze("trace", cruise(tmp_path, 3, (5, 8)), schedule=own)
    assert document["results"]["violations"] == 1
    assert [file["role"] for file in document["files"]] == ["schedule", "log"]


def test_a_schedules_file_has_its_own_signals_and_lies_beside_the_params(tmp_path):
    write(tmp_path / "own.csv", "time_s,wanted", [(t, 30) for t in range(61)])
    params = tmp_path / "params.toml"
    params.write_text('schedule = "own.csv"')
    arguments = "trace", cruise(tmp_path, 0), "--params", params
    assert "--map schedule_speed=" in refusal(*arguments)
    assert analyze(*arguments, "--map", "schedule_speed=wanted[mph]")["valid"]


def test_the_road_load_may_come_from_the_test_car_list(tmp_path):
    cars = shared_data("road-load/epa_test_car_list_2022_bev.csv")
    with cars.open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    listed = "--test-car-list", cars, "--test-car", row["Test Number"]
    document = analyze("trace", us06(tmp_path), *listed, schedule="us06")
    assert document["params"]["a_lbf"] == float(row["Target Coef A (lbf)"])
    assert document["results"]["j2951"][0]["er_percent"] == pytest.approx(0, abs=1e-6)


def test_it_needs_something_to_follow(tmp_path):
    assert "--set schedule=" in refusal("trace", us06(tmp_path))
    assert "us06 or a file" in refusal("trace", us06(tmp_path), schedule="nedc")
