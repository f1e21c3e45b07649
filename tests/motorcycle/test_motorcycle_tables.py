"""The tables, parameters and arithmetic of SAE J2982."""

import csv

import pytest

from evcell.simulation.defaults import fill_params
from evcell_drivers.inputs import InputError, validate
from evcell_sequences.j2982.courses import course_of, slowing
from evcell_sequences.j2982.default_load import default_load
from evcell_sequences.j2982.endings import CycleWatch, HoldWatch
from evcell_sequences.j2982.params import MotorcycleParams
from evcell_sequences.j2982.ranges import range_results
from evcell_sequences.schedules.motorcycle import udds_motorcycle, udds_reduced, wmtc
from evcell_sequences.tolerance import band_mps
from motorcycle_rig import SEQUENCE
from support import shared_data

MPH = 0.44704


def params(**given):
    return validate(MotorcycleParams, fill_params(None, SEQUENCE, MotorcycleParams, given))


def rows(name):
    with shared_data(name).open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("trace", "seconds", "km", "top_kmh"),
    [
        (udds_motorcycle(), 1369, 7.450 * 1.6, 90.7),
        (udds_reduced(), 1369, 10.816, 58.7),
        (wmtc("1"), 600, 4.066, 60.0),
        (wmtc("1-2"), 1200, 4.066 + 9.112, 94.9),
        (wmtc("1-2-3"), 1800, 4.066 + 9.112 + 15.737, 125.3),
    ],
)
def test_schedules_have_their_published_figures(trace, seconds, km, top_kmh):
    assert trace.duration_s == seconds
    assert sum(trace.speeds_mps) / 1000 == pytest.approx(km, abs=0.002)
    assert max(trace.speeds_mps) * 3.6 == pytest.approx(top_kmh)
    assert (trace.tolerance.allows(1.99), trace.tolerance.allows(2)) == (True, False)


@pytest.mark.parametrize(
    ("trace", "from_s", "table"),
    [
        (udds_reduced(), 0, "udds_motorcycle_below_170cc"),
        *((wmtc("1-2-3"), 600 * i, f"wmtc_part{i + 1}") for i in range(3)),
    ],
)
def test_schedules_match_the_reference_tables(trace, from_s, table):
    published = [row["speed_kmh"] / 3.6 for row in rows(f"schedules/{table}.csv")]
    assert trace.speeds_mps[from_s : from_s + len(published)] == pytest.approx(published)


def test_the_default_load_is_the_regulations_at_both_ends_of_each_class():
    table = rows("road-load/cfr_86_529_98_motorcycle_road_load.csv")
    assert len(table) == 78
    for row in table:
        expected = row["equivalent_inertial_mass_kg"], row["A_N"], row["C_N_per_kmh2"]
        for end in ("min", "max"):
            assert default_load(row[f"loaded_mass_{end}_kg"]) == expected


def test_the_default_load_between_and_beyond_its_classes():
    assert default_load(225.4) == (220, 10.43, 0.0257)
    assert default_load(225.5) == (230, 11.31, 0.0260)
    assert (default_load(94.4), default_load(873.5)) == (None, None)


def test_a_measured_load_takes_the_defaults_place():
    own = params(curb_mass_kg=203, a_n=20, b_n_per_kmh=0.1, c_n_per_kmh2=0.02)
    assert own.dyno_settings["inertia_kg"] == 280
    assert own.load.road_load_n(100 / 1.609344) == pytest.approx(20 + 10 + 200)


@pytest.mark.parametrize(
    ("top_mph", "tests", "city", "clause"),
    [
        (70, ["city", "55-mph", "70-mph"], "udds-motorcycle", "§7.6.1.1"),
        (69.9, ["city", "55-mph"], "udds-motorcycle", "§7.6.1.1"),
        (56.7, ["city", "55-mph"], "udds-motorcycle", "§7.6.1.1"),
        (56.6, ["city", "55-mph"], "udds-reduced", "§7.6.1.2"),
        (55, ["city", "55-mph"], "udds-reduced", "§7.6.1.2"),
        (54.9, ["city"], "udds-reduced", "§7.6.1.2"),
        (36.5, ["city"], "udds-reduced", "§7.6.1.2"),
        (36.4, ["city"], "udds-reduced", "§7.6.1.3"),
    ],
)
def test_the_top_speed_chooses_the_tests(top_mph, tests, city, clause):
    given = params(top_speed_mph=top_mph)
    course = course_of("city", given)
    assert (given.chosen_tests, course.schedule.name, course.clause) == (tests, city, clause)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"top_speed_mph": 25.9}, "top_speed_mph"),
        ({"top_speed_mph": 60, "tests": "city, 70-mph"}, "70-mph is not for"),
        ({"tests": "highway"}, "55-mph"),
        ({"transmission": "manual"}, "shift_speeds"),
        ({"efficiency_basis": "excluding-charger"}, "on-board charger"),
        ({"a_n": 12}, "give both"),
        ({"a_n": 0, "c_n_per_kmh2": 0}, "no road load"),
        ({"curb_mass_kg": 800}, "95 to 873 kg"),
        ({"rider": " "}, "rider"),
    ],
)
def test_what_cannot_be_tested_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        params(**given)


@pytest.mark.parametrize(
    ("test", "top_mph", "first_mph", "goes_on_mph", "ends_mph", "last_s"),
    [
        ("city", 80, 56, 53.9, 53.89, 254),
        ("city", 45, 36, 34.5, 34.49, 256),
        ("city", 33, 32, 30.01, 30, 256),
        ("city", 26, 26, 25.01, 25, 256),
        ("wmtc", 40, 36, 34.21, 34.19, 221),
    ],
)
def test_each_side_of_a_cycles_end(test, top_mph, first_mph, goes_on_mph, ends_mph, last_s):
    gate = course_of(test, params(top_speed_mph=top_mph)).gate

    def loss(peak_mph):
        """It is fast before the gate, and within it reaches its peak only once."""
        watch = CycleWatch(gate, first_mph)
        looks = [(last_s - 31, 60), (last_s - 20, 20), (last_s, peak_mph)]
        assert not any(watch.look(time_s, mph, 50) for time_s, mph in looks)
        return watch.look(last_s + 0.1, 20, 50)

    assert loss(goes_on_mph) is None
    assert loss(ends_mph).at_s == last_s


def test_a_constant_speed_is_lost_only_once_reached_and_not_by_a_slip():
    watch = HoldWatch(55)
    speeds_mph = [40, 45, 50, 52, 55, 52, 52, 55, 53, 53, 53, 53, 52.9, 52.8, 52.7]
    assert not any(watch.look(time_s, mph, 55) for time_s, mph in enumerate(speeds_mph))
    assert watch.look(15, 52.6, 55).at_s == 12


def test_a_constant_speed_has_its_rates_and_its_band():
    trace = course_of("70-mph", params()).schedule
    assert (trace.speed_mps(20) - trace.speed_mps(10)) / MPH == pytest.approx(33)
    assert [edge[100] / MPH for edge in band_mps(trace)] == pytest.approx([69, 71])
    stop = [mps / MPH for mps in slowing("stop", 10 * MPH).speeds_mps]
    assert stop == pytest.approx([10, 6.7, 3.4, 0.1, 0])


def ranges(top_mph, **miles):
    names = {"city": "city", "at_55": "55-mph", "at_70": "70-mph"}
    tests = [{"test": names[k], "range_mi": mi, "recharge_wh": 12_000} for k, mi in miles.items()]
    return range_results(tests, top_mph)


def test_commuting_takes_the_speed_that_the_top_speed_gives():
    fast, slow = ranges(70, city=120, at_55=80, at_70=60), ranges(69, city=120, at_55=80)
    assert (fast["constant_speed_range_mi"], slow["constant_speed_range_mi"]) == (60, 80)
    assert fast["highway_commuting_range_mi"] == pytest.approx(80)
    assert slow["highway_commuting_range_mi"] == pytest.approx(96)
    assert fast["highway_commuting_wh_per_mi"] == pytest.approx(150)
    assert "highway_commuting_range_mi" not in ranges(70, city=120, at_55=80)


def test_a_range_is_rounded_in_each_unit_from_what_was_measured():
    results = ranges(40, city=62.5)
    assert (results["city_reported_mi"], results["city_reported_km"]) == (63, 101)
    assert ranges(40, city=62.49)["city_reported_mi"] == 62
