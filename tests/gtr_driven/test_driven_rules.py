"""The pure rules of the GTR's driven methods, on both sides of each boundary."""

import math

import numpy as np
import pytest

from evcell_drivers.inputs import InputError, validate
from evcell_sequences.gtr.driven import breaks, route
from evcell_sequences.gtr.driven.hybrid import BalanceWatch, cycle_energy_wh, reec_percent
from evcell_sequences.gtr.driven.params import DrivenParams
from evcell_sequences.gtr.driven.plans import dyno_legs
from evcell_sequences.gtr.driven.point import Point
from evcell_sequences.gtr.driven.trip import Trip, TripRules
from evcell_sequences.road_load import DynoLoad
from evcell_sequences.schedules import Schedule

DYNO = {
    "method": "dyno",
    "ube_certified_wh": 100_000,
    "min_battery_temperature_c": 10,
    "max_battery_temperature_c": 50,
    "normal_charge_power_w": 50_000,
    "speed_kmh": 72,
    "test_weight_lb": 30_000,
    "a_lbf": 200,
    "b_lbf_per_mph": 0,
    "c_lbf_per_mph2": 0.1,
}


@pytest.mark.parametrize(
    ("km", "minutes"),
    [
        (100, 10),
        (100.1, 20),
        (150, 20),
        (150.1, 30),
        (200, 30),
        (200.1, 60),
        (300, 60),
        (300.1, 75),
    ],
)
def test_breaks_by_distance(km, minutes):
    assert breaks.allowed_by_distance_min(km, 75) == minutes


@pytest.mark.parametrize(
    ("seconds", "recommended", "minutes"),
    [(3600, 75, 10), (3601, 75, 20), (14_400, 75, 40), (14_401, 75, 75), (14_401, None, 40)],
)
def test_breaks_by_time(seconds, recommended, minutes):
    assert breaks.allowed_by_time_min(seconds, recommended) == minutes


@pytest.mark.parametrize(("seconds", "passes"), [(600, True), (600.1, False)])
def test_a_stop_between_cycles_lasts_ten_minutes(seconds, passes):
    taken = [breaks.Break(0, 300), breaks.Break(0, seconds)]
    assert breaks.check_each("", taken).passed is passes


@pytest.mark.parametrize(("warmest_c", "passes"), [(34.2, True), (34.3, False), (None, False)])
def test_the_temperature_in_a_break(warmest_c, passes):
    (check,) = breaks.check_temperature("", [breaks.Break(0, 300, 20.3, warmest_c)])
    assert check.passed is passes


def trip_of(*parts, **rules):
    """Each part is its seconds, its speed and other fields of a point. At 10 Hz, near empty."""
    trip, tick = Trip(TripRules(**{"method": "1a", "final_speed_kmh": 50} | rules)), 0
    for seconds, kmh, *more in parts:
        for _ in range(round(10 * seconds)):
            fields = {"soc_percent": 5, "temperature_c": 25} | (more[0] if more else {})
            trip.add(Point(tick / 10, kmh, tick, tick, **fields))
            tick += 1
    return trip


def failed(trip):
    return [check.id for check in trip.findings().checks if not check.passed]


@pytest.mark.parametrize(
    ("seconds", "kmh", "end_s"), [(4.1, 42.9, 14), (4.0, 42.9, None), (60, 43, None)]
)
def test_the_break_off_takes_four_seconds_below_the_band(seconds, kmh, end_s):
    trip = trip_of((10, 50), (seconds, kmh), (10, 50))
    assert (trip.end and trip.end.time_s) == end_s
    assert failed(trip) == ([] if end_s else ["break-off"])


@pytest.mark.parametrize(
    ("seconds", "kmh", "fails"), [(4.1, 57.1, ["final-speed"]), (4.0, 57.1, []), (60, 57, [])]
)
def test_too_fast_is_a_fault_and_no_break_off(seconds, kmh, fails):
    trip = trip_of((10, 50), (seconds, kmh), (10, 50), (5, 30))
    assert (failed(trip), trip.end.time_s) == (fails, pytest.approx(24 + seconds))


@pytest.mark.parametrize(("soc", "ends"), [(10, True), (10.1, False)])
def test_the_final_part_begins_at_ten_percent(soc, ends):
    charge = {"soc_percent": soc}
    assert bool(trip_of((10, 50, charge), (10, 20, charge)).end) is ends


@pytest.mark.parametrize(("seconds", "criterion"), [(4.1, "power-cut"), (4.0, None)])
def test_a_power_cut(seconds, criterion):
    trip = trip_of((10, 50), (seconds, 50, {"power_cut": True}), (5, 50))
    assert (trip.end and trip.end.criterion) == criterion


@pytest.mark.parametrize(("second_s", "fails"), [(300, []), (300.1, ["breaks"])])
def test_breaks_add_up_and_traffic_does_not(second_s, fails):
    full = {"soc_percent": 60}
    stands = [(s, kmh, full) for t in (300, 119.9, second_s) for s, kmh in ((10, 50), (t, 0))]
    trip = trip_of((200, 0, full), *stands, (10, 50), (5, 30))
    assert [each.duration_s for each in trip.breaks] == [300, second_s]
    assert failed(trip) == fails


def test_a_wandering_gnss_speed_does_not_hide_a_break():
    full = {"soc_percent": 60}
    parked = [(99, 0.3, full), (1, 2.9, full)] * 7
    assert failed(trip_of((10, 50, full), *parked, (10, 50), (5, 30))) == ["breaks"]


@pytest.mark.parametrize(
    ("target_w", "held_w", "last_w", "fails"),
    [
        (20_000, 20_000, 18_000, []),
        (20_000, 20_000, 18_001, ["break-off"]),
        (10_000, 10_000, 9000, []),
        (10_000, 9999, 9000, ["static-power"]),
    ],
)
def test_the_static_finish(target_w, held_w, last_w, fails):
    standing = [(900, 0), (60, 0, {"power_w": held_w}), (4.1, 0, {"power_w": last_w})]
    assert failed(trip_of((10, 50), *standing, method="1b", static_power_w=target_w)) == fails


def balance_of(wh_per_m, battery_wh=10_000):
    """Metre by metre, at 10 m/s."""
    watch = BalanceWatch(battery_wh)
    for metres, energy_wh in enumerate(np.cumsum(wh_per_m).tolist(), 1):
        if end := watch.add(Point(metres / 10, 36, metres, energy_wh)):
            return end
    return None


@pytest.mark.parametrize(("rest", "ends"), [(0.0299, True), (0.0301, False), (-0.0299, True)])
def test_the_three_percent_rule(rest, ends):
    end = balance_of([1.0] * 10_000 + [rest] * 2000)
    assert bool(end) is ends
    if rest == 0.0299:  # 5 % of 10 kWh went 500 m
        assert end.distance_m == pytest.approx(10_500, abs=6)
        assert end.energy_wh == pytest.approx(10_000 + 500 * rest, abs=0.5)


def test_an_early_descent_is_no_balance():
    assert balance_of([1.0] * 2000 + [0.0] * 3000 + [1.0] * 5000) is None


def test_the_cycle_energy_counts_only_positive_work():
    road = DynoLoad(test_weight_lb=10_000, a_lbf=100, b_lbf_per_mph=0, c_lbf_per_mph2=0)
    cycle = Schedule("", (0, 2, 2, 0))
    expected_j = 444.822 * (1 + 2) + 4535.92 * 1.015 * 2**2 / 2
    assert cycle_energy_wh(road, cycle) == pytest.approx(expected_j / 3600, rel=1e-5)
    assert reec_percent(-50, 1000) == 5


@pytest.mark.parametrize(
    ("km", "passes"), [(104, True), (104.01, False), (96, True), (95.99, False), (None, False)]
)
def test_the_distance(km, passes):
    assert route.check_distance("", km, 100).passed is passes


@pytest.mark.parametrize(
    ("spells_s", "passes"),
    [
        ((120, 120, 60), [True, True]),
        ((120.05,), [False, True]),
        ((100, 100, 100.05), [True, False]),
    ],
)
def test_corrected_gnss_data(spells_s, passes):
    corrections = route.Corrections()
    for spell_s in spells_s:
        for corrected in [True] * round(20 * spell_s) + [False]:
            corrections.add(0.05, corrected)
    assert [check.passed for check in corrections.checks("")] == passes


def gain_of(altitude_m):
    profile = route.Profile()
    for metres in range(0, 100_001, 10):
        profile.add(metres, altitude_m(metres))
    return profile.gain_m_per_100_km()


@pytest.mark.parametrize(("grade", "passes"), [(0.01199, True), (0.012, False)])
def test_the_altitude_gain(grade, passes):
    assert route.check_altitude("", gain_of(lambda m: grade * m)).passed is passes


def test_hills_are_climbed_and_noise_is_not():
    five_hills_of_200_m = gain_of(lambda m: -100 * math.cos(math.tau * m / 20_000))
    assert five_hills_of_200_m == pytest.approx(1000, rel=0.01)
    noise = np.random.default_rng(0)
    assert gain_of(lambda m: noise.normal(0, 1)) < 30  # summed raw, it would be 5,600


def legs_of(count, **params):
    legs = dyno_legs(DrivenParams(**DYNO | params))
    return [next(legs) for _ in range(count)]


def test_the_transient_test_stops_after_every_fourth_cycle():
    legs = legs_of(10, dyno_test="transient", schedule="udds", break_min=8)
    assert [leg.kind for leg in legs] == (["phase"] * 4 + ["soak"]) * 2


def test_the_shortened_test_has_breaks_only_within_its_constant_segments():
    legs = legs_of(7, dyno_test="shortened", schedule="udds", middle_km=100, break_min=8)
    names = "DS1_1 CSS_M1 BREAK_CSS_M1 CSS_M2 DS2_1 CSS_E1 BREAK_CSS_E1"
    assert [leg.name for leg in legs] == names.split()
    middle_m = sum(sum(leg.schedule.speeds_mps) for leg in legs if leg.state == "middle")
    assert middle_m == pytest.approx(100_000, abs=25)


@pytest.mark.parametrize(
    ("params", "told"),
    [
        ({"a_lbf": None}, "a_lbf: is required for the dyno"),
        ({"dyno_test": "transient"}, "schedule: is required"),
        ({"dyno_test": "transient", "schedule": {"name": "x", "speeds_mph": [0, 5]}}, "at rest"),
        ({"dyno_test": "transient", "schedule": "udds", "break_min": 10}, "below 10"),
        ({"hybrid_end": "reec"}, "only for a hybrid"),
        ({"method": "1a"}, "final_speed_kmh: is required"),
        ({"method": "1a", "final_speed_kmh": 29.9}, "final_speed_kmh"),
        ({"method": "1a", "static_power_w": 20_000}, "Method 1b"),
        ({"method": "1b", "static_power_w": 9999}, "static_power_w"),
    ],
)
def test_parameters_that_make_no_test_are_refused(params, told):
    with pytest.raises(InputError, match=told):
        validate(DrivenParams, DYNO | params, "params")
