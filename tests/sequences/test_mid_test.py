"""Appendix A and the constant-speed phases, against arithmetic done by hand."""

import pytest

from evcell_sequences.j1634.dyno_params import MctParams
from evcell_sequences.j1634.mid_test import final_segment_percent, mid_test_mi
from evcell_sequences.j1634.plans import sub_phases_s
from evcell_sequences.schedules.made import constant_speed
from support import ROAD_LOAD

BY_ENERGY = {"csc_wh_per_mi": 260, "udds_wh": 1250, "hfeds_wh": 2100}
BY_RANGE = {"mid_test_method": "range"}
RANGES = {"city_range_estimated_mi": 400, "highway_range_estimated_mi": 330}


def params(**given):
    return MctParams(**ROAD_LOAD, **given)


@pytest.mark.parametrize(
    ("given", "expected_mi"),
    [
        (BY_ENERGY | {"ube_estimated_wh": 67_000}, 196.538),  # (60,300 − 9,200) / 260
        (BY_ENERGY | {"recharge_dc_wh": 70_000}, 194.808),  # (0.9 × 66,500 − 9,200) / 260
        (BY_ENERGY | {"ube_estimated_wh": 67_000, "reserve_percent": 15}, 183.654),
        (BY_ENERGY | {"ube_estimated_wh": 10_000}, 0),
        # 0.8 × (260 − 29.8 × 260/400 − 20.52 × 260/330 − 52)
        (BY_RANGE | RANGES | {"csc_range_estimated_mi": 260}, 137.970),
        (BY_RANGE | RANGES, 175.116),  # 0.8 × (330 − 29.8 × 330/400 − 20.52 − 66)
        (BY_RANGE | {"city_range_estimated_mi": 400}, 192.528),  # 0.8 × (288 − 26.82 − 20.52)
        (BY_RANGE | {"csc_range_estimated_mi": 360}, 192.528),
        ({"mid_test_mi": 123}, 123),
    ],
)
def test_the_mid_test_distance(given, expected_mi):
    assert mid_test_mi(params(**given), {}) == pytest.approx(expected_mi, abs=0.001)


def test_measured_phases_serve_only_where_none_were_given():
    measured_wh = {"UDDS1": 9999, "UDDS2": 1000, "HFEDS1": 2000}
    given = params(ube_estimated_wh=67_000, csc_wh_per_mi=260, hfeds_wh=2100)
    assert mid_test_mi(given, measured_wh) == pytest.approx((60_300 - 4000 - 4200) / 260)


def test_method_2_with_a_true_cruising_range_leaves_too_much_for_the_end():
    given = params(**BY_RANGE, **RANGES, csc_range_estimated_mi=260)
    # 224.46 mi are left for both segments, and the cycles are 50.32 mi.
    assert final_segment_percent(given, 137.970) == pytest.approx(31.48, abs=0.01)


@pytest.mark.parametrize("distance_mi", [2, 4.6, 6, 64, 65, 183.355, 600])
@pytest.mark.parametrize("longest_min", [10, 60])
def test_sub_phases_cover_the_distance_within_their_limits(distance_mi, longest_min):
    durations_s = sub_phases_s(params(mid_test_mi=0, csc_phase_min=longest_min), distance_mi)
    driven_m = sum(sum(constant_speed(65, each).speeds_mps) for each in durations_s)
    assert driven_m / 1609.344 == pytest.approx(distance_mi, abs=0.01 * len(durations_s))
    assert max(durations_s) <= 60 * longest_min
    assert len(durations_s) == 1 or min(durations_s) >= 300


@pytest.mark.parametrize(("top_mph", "held_mph"), [(None, 65), (65, 65), (60, 54)])
def test_the_constant_speed_is_reached_within_a_minute(top_mph, held_mph):
    trace = constant_speed(params(mid_test_mi=0, max_speed_mph=top_mph).csc_mph, 600)
    assert trace.speed_mps(60) == max(trace.speeds_mps) == pytest.approx(held_mph * 0.44704)
    assert trace.speed_mps(0) == trace.speed_mps(600) == 0
    assert [trace.is_judged_at(time_s) for time_s in (59, 60, 570, 571)] == [
        False,
        True,
        True,
        False,
    ]
