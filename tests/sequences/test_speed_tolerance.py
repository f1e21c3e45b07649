import csv

import pytest

from evcell_sequences.j1634.speed import check_speed
from evcell_sequences.schedules import Schedule, Tolerance, schedule
from evcell_sequences.schedules.made import constant_speed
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


def test_a_schedule_has_its_own_band_on_each_side():
    trace = constant_speed(30, 200, Tolerance(above_mph=1, below_mph=4, window_s=0, longest_s=4))
    finder = ExcursionFinder(trace)
    for second, mph in enumerate([30, 32, 32, 30, 27, 30, 25, 25, 25, 25, 25, 30], start=100):
        finder.add(second, mph * MPH)
    found = [
        (round(e.start_s, 6), round(e.duration_s, 6), e.is_violation) for e in finder.excursions
    ]
    assert found == [(100.5, 2, False), (105.8, 4.4, True)]


@pytest.mark.parametrize(("inclusive", "violation"), [(True, False), (False, True)])
def test_an_excursion_of_exactly_the_longest_time(inclusive, violation):
    finder = ExcursionFinder(constant_speed(30, 200, Tolerance(inclusive=inclusive)))
    for second, mph in enumerate([30, 34, 34, 30], start=100):
        finder.add(second, mph * MPH)
    assert [(e.duration_s, e.is_violation) for e in finder.excursions] == [(2, violation)]


@pytest.mark.parametrize(("window_s", "count"), [(0, 1), (2, 0)])
def test_a_schedule_has_its_own_window(window_s, count):
    speeds_mps = tuple(5 * MPH * second for second in range(11))
    ramp = Schedule("ramp", speeds_mps, tolerance=Tolerance(window_s=window_s))
    assert len(excursions(ramp, lambda time_s: max(5 * (time_s - 2), 0))) == count
