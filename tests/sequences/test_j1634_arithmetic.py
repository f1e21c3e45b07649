import csv

import pytest

from evcell_sequences.j1634.arithmetic import Phase, TimeForecast, check_test_time, range_results
from evcell_sequences.j1634.ending import (
    Criteria,
    EndDetector,
    Sample,
    check_prep_ending,
    check_test_ending,
)
from evcell_sequences.j1634.params import DischargeParams
from support import ROAD_LOAD, ROAD_LOAD_61_MPH_W, shared_data

COEFFICIENTS = {key: value for key, value in ROAD_LOAD.items() if key != "test_weight_lb"}


def test_reproduces_the_certified_ex30_ranges():
    with shared_data("mct/volvo_ex30_2025.csv").open() as file:
        rows = list(csv.DictReader(file))
    phases = {r["phase"]: Phase(float(r["distance_mi"]), 1000 * float(r["dc_kwh"])) for r in rows}
    results = range_results(phases, sum(phase.dc_wh for phase in phases.values()), 75_559)
    assert results["city_range_mi"] == pytest.approx(405.883, abs=0.01)
    assert results["highway_range_mi"] == pytest.approx(334.064, abs=0.01)
    # A full recharge buys the whole range.
    assert results["city_mpge"] == pytest.approx(405.883 / 75.559 * 33.705, abs=0.01)
    assert results["highway_mpge"] == pytest.approx(334.064 / 75.559 * 33.705, abs=0.01)


def test_the_first_udds_weighs_its_share_of_the_energy():
    udds = {"UDDS1": 4000, "UDDS2": 2100, "UDDS3": 2000, "UDDS4": 1900}
    phases = {name: Phase(10, wh) for name, wh in (udds | {"HFEDS1": 2400, "HFEDS2": 2600}).items()}
    results = range_results(phases, 40_000)
    assert results["city_dc_wh_per_mi"] == pytest.approx(0.1 * 400 + 0.9 * 200)
    assert results["highway_range_mi"] == pytest.approx(160)
    assert "city_mpge" not in results


@pytest.mark.parametrize(
    ("y_actual_h", "passed"),
    [(9.5, False), (9.501, True), (10.499, True), (10.5, False), (None, False)],
)
def test_equation_43_has_exclusive_limits(y_actual_h, passed):
    assert check_test_time(y_actual_h, 10).passed is passed


def test_the_passing_range_of_y_matches_its_closed_form():
    forecast = TimeForecast(ube_wh=80_000, dyno_h=2.45, dyno_wh=0.18 * 80_000)
    assert forecast.y_actual_h(6) == pytest.approx(2.45 + 0.82 * 6)
    assert forecast.y_for_ratio_h(1.05) == pytest.approx(2.45 / 0.23, abs=1e-4)
    assert forecast.y_for_ratio_h(0.95) == pytest.approx(2.45 / 0.13, abs=1e-4)
    assert forecast.y_for_ratio_h(0.5) is None


def test_rate_and_threshold():
    given = COEFFICIENTS | {"ube_estimated_wh": 60_000, "y_estimated_h": 12}
    params = DischargeParams(**given, mode="constant-current", nominal_v=400)
    assert (params.rate_w, params.rate_a) == (5000, 12.5)
    assert params.eot_power_w == pytest.approx(ROAD_LOAD_61_MPH_W, abs=0.5)
    lossy = DischargeParams(**given, drivetrain_efficiency=0.8)
    assert lossy.eot_power_w == pytest.approx(ROAD_LOAD_61_MPH_W / 0.8, abs=1)


def sample(time_s, limit_w=50_000, voltage_v=400, **others):
    return Sample(time_s, 10 * time_s, 0, 0, 0, voltage_v, limit_w, **others)


def ending_of(*samples, **criteria):
    detector = EndDetector(Criteria(12_000, 300, **criteria))
    return next(filter(None, map(detector.add, samples)), None)


def test_a_glitch_does_not_end_the_test_and_the_first_lasting_crossing_counts():
    limits_w = [20_000, 0, 20_000, 12_000, 11_900, 11_800]
    samples = [sample(0.5 * index, limit_w) for index, limit_w in enumerate(limits_w)]
    assert ending_of(*samples) is None
    ending = ending_of(*samples, sample(3.0, 11_700))
    assert (ending.reason.code, ending.sample.time_s) == ("end-of-test", 2.0)


@pytest.mark.parametrize(
    ("limit_w", "code"), [(11_000, "end-of-test"), (13_000, "vehicle-stopped")]
)
def test_a_vehicle_that_stops_is_judged_by_its_last_limit(limit_w, code):
    ending = ending_of(sample(0), sample(0.1, limit_w, vehicle_stopped=True))
    assert ending.reason.code == code
    assert check_test_ending(ending, ()).passed is (code == "end-of-test")


def test_an_soc_of_zero_is_a_value():
    samples = [sample(time_s, soc_percent=0) for time_s in (0, 1)]
    assert ending_of(*samples, min_soc_percent=0).reason.code == "soc-floor"
    assert ending_of(*samples) is None


@pytest.mark.parametrize(
    ("values", "depleted"),
    [
        ({"limit_w": 0, "soc_percent": 2}, True),
        ({"limit_w": 0, "soc_percent": 60}, False),
        ({"vehicle_stopped": True, "soc_percent": 0}, True),
        ({"vehicle_stopped": True, "soc_percent": 11}, False),
        ({"vehicle_stopped": True}, False),
        ({"voltage_v": 299}, True),
        ({"temperature_c": 61, "soc_percent": 1}, False),
    ],
)
def test_a_prep_discharge_is_complete_only_near_empty(values, depleted):
    ending = ending_of(sample(0, **values), sample(1, **values), max_temperature_c=60)
    assert check_prep_ending(ending).passed is depleted
