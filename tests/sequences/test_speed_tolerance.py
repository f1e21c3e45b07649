import csv

import pytest

from evcell_sequences.j1634.speed import check_speed
from evcell_sequences.schedules import Schedule, schedule
from evcell_sequences.tolerance import ExcursionFinder
from support import shared_data

MPH = 0.44704
STEADY = Schedule("steady", (30 * MPH,) * 61)


@pytest.mark.parametrize(
    ("name", "seconds", "miles", "top_mph"),
    [("udds", 1369, 7.450, 56.7), ("hfeds", 765, 10.257, 59.9), ("us06", 600, 8.008, 80.3)],
)
def test_schedules_have_their_published_figures(name, seconds, miles, top_mph):
    speeds_mph = [mps / MPH for mps in schedule(name).speeds_mps]
    assert len(speeds_mph) - 1 == seconds
    assert sum(speeds_mph) / 3600 == pytest.approx(miles, abs=0.001)
    assert max(speeds_mph) == pytest.approx(top_mph)


@pytest.mark.parametrize(
    ("name", "table"), [("udds", "udds"), ("hfeds", "hwfet"), ("us06", "us06")]
)
def test_schedules_match_the_epa_tables(name, table):
    with shared_data(f"schedules/{table}.csv").open() as file:
        published = [float(row["speed_mph"]) * MPH for row in csv.DictReader(file)]
    assert schedule(name).speeds_mps == pytest.approx(published)


def excursions(trace, driven_mph):
    finder = ExcursionFinder(trace)
    for tick in range(trace.duration_s * 100 + 1):
        finder.add(tick / 100, driven_mph(tick / 100) * MPH)
    return finder.excursions


def off_by(mph, *spans):
    return lambda time_s: 30 + mph * any(start <= time_s < end for start, end in spans)


def test_the_edge_of_the_band_is_inside():
    assert excursions(STEADY, lambda time_s: 32) == ()
    (whole,) = excursions(STEADY, lambda time_s: 27.9)
    assert (whole.start_s, whole.duration_s, whole.peak_mph) == pytest.approx((0, 60, -2.1))


@pytest.mark.parametrize(("lag_s", "count"), [(1.39, 0), (1.5, 1)])
def test_the_band_looks_a_second_each_way(lag_s, count):
    # At 5 mph a second, the second and the 2 mph together forgive a lag of 1.4 s.
    ramp = Schedule("ramp", tuple(5 * MPH * second for second in range(11)))
    assert len(excursions(ramp, lambda time_s: max(5 * (time_s - lag_s), 0))) == count


@pytest.mark.parametrize(
    ("driven_mph", "violations", "passed"),
    [
        (off_by(3, (5, 6.9), (20, 21.9), (40, 41.9)), 0, True),
        (off_by(3, (5, 7.1)), 1, True),
        (off_by(-4.5, (5, 7.1)), 1, False),
        (off_by(3, (5, 7.1), (20, 22.1)), 2, False),
    ],
)
def test_a_phase_may_have_one_violation_within_four_mph(driven_mph, violations, passed):
    check = check_speed("UDDS1", excursions(STEADY, driven_mph))
    assert (check.measured, check.passed) == (violations, passed)
