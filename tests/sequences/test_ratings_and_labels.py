"""SAE J2951's ratings and the label values, against closed forms."""

import math

import numpy as np
import pytest

from evcell_sequences.j1634.label import label_results
from evcell_sequences.j2951 import rate_drive
from evcell_sequences.road_load import RoadLoad

HILL = [0, 10, 50, 150, 190, 200], [0, 0, 20, 20, 0, 0]
ROAD = RoadLoad(a_lbf=30, b_lbf_per_mph=0, c_lbf_per_mph2=0)


def test_a_perfect_drive_rates_zero():
    assert list(vars(rate_drive(HILL, HILL, 200, ROAD, 4000)).values()) == [0] * 6


def test_a_drive_that_is_five_percent_fast():
    ratings = rate_drive(HILL, (HILL[0], np.multiply(HILL[1], 1.05)), 200, ROAD, 4000)
    # Drag works over the rise and the 2000 m at the top. In the fall, the brakes do.
    inertia_j, drag_j = 4000 * 0.45359237 * 1.015 * 20**2 / 2, 30 * 4.44822 * 2400
    energy = (1.05**2 * inertia_j + 1.05 * drag_j) / (inertia_j + drag_j)
    assert ratings.dr_percent == pytest.approx(5, abs=0.01)
    assert ratings.ascr_percent == pytest.approx(5, abs=0.01)
    assert ratings.iwr_percent == pytest.approx(10.25, abs=0.01)
    assert ratings.er_percent == pytest.approx(100 * (energy - 1), abs=0.01)
    assert ratings.eer_percent == pytest.approx(100 * (1 - 1.05 / energy), abs=0.01)
    # The error is 1 m/s for 100 s, and its square averages a third of that on the ramps.
    assert ratings.rmsse_mph == pytest.approx(math.sqrt((100 + 80 / 3) / 200) / 0.44704, rel=0.002)


def test_the_smoothing_takes_out_the_rollers_ripple():
    times_s = np.arange(2001) / 10
    speeds_mps = np.interp(times_s, *HILL)
    rippled_mps = speeds_mps + 0.1 * np.sin(2 * np.pi * 2 * times_s) * (speeds_mps == 20)
    assert abs(rate_drive(HILL, (times_s, rippled_mps), 200).ascr_percent) < 0.5


def test_what_cannot_be_rated_is_none():
    steady = [0, 60], [20, 20]
    ratings = rate_drive(steady, ([0, 60], [20, 21]), 60)
    assert (ratings.er_percent, ratings.ascr_percent, ratings.iwr_percent) == (None, None, None)
    assert ratings.dr_percent == pytest.approx(2.5, abs=0.01)


def test_ranges_combine_arithmetically_and_economies_harmonically():
    unadjusted = {"city_range_mi": 405.883, "highway_range_mi": 334.064}  # the 2025 Volvo EX30
    assert label_results(unadjusted | {"city_mpge": 200, "highway_mpge": 100}) == {
        "label_factor": 0.7,
        "label_city_range_mi": 284,
        "label_highway_range_mi": 234,
        "label_combined_range_mi": 261,  # 0.7 × 373.564
        "label_city_mpge": 140,
        "label_highway_mpge": 70,
        "label_combined_mpge": 97,  # 0.7 / (0.55/200 + 0.45/100)
    }


def test_one_cycle_alone_gives_no_label():
    assert label_results({"city_range_mi": 50, "city_mpge": 200}) == {}
