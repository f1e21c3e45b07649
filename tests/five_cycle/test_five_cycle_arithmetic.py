"""Appendix B's arithmetic, against figures worked by hand."""

import pytest

from evcell_drivers.inputs import InputError, validate
from evcell_sequences.j1634.arithmetic import Phase
from evcell_sequences.j1634.five_cycle.adjustment import five_cycle_findings
from evcell_sequences.j1634.five_cycle.settings import Settings
from evcell_sequences.j1634.speed import check_warm_up_speed
from evcell_sequences.tolerance import Excursion

MILES_AND_WH_PER_MILE = {
    "FTP1": (3.6, 250),
    "FTP2": (3.9, 200),
    "FTP3": (3.6, 220),
    "HFEDS": (10.3, 240),
    "US06_CITY": (1.8, 330),
    "US06_HIGHWAY": (6.2, 310),
    "SC03": (3.6, 290),
    "COLD1": (3.6, 500),
    "COLD2": (3.9, 420),
    "COLD3": (3.6, 380),
}
BAGS = {name: Phase(mi, mi * rate) for name, (mi, rate) in MILES_AND_WH_PER_MILE.items()}
REFERENCE = {
    "ube_wh": 60_000,
    "recharge_ac_wh": 69_000,
    "city_dc_wh_per_mi": 200,
    "highway_dc_wh_per_mi": 250,
}
CONDITIONED = REFERENCE | {
    "thermal_conditioning": True,
    "sc03_recharge_ac_wh": 70_000,
    "sc03_dyno_conditioning_ac_wh": 2000,
    "cold_recharge_ac_wh": 75_000,
    "cold_dyno_conditioning_ac_wh": 3000,
}

# Start: 0.33 (0.76 * 108 + 0.24 * 432) = 61.3008 Wh. Cooling: 290 - 212.2 = 77.8 Wh/mi.
# City: 14.95141 + 0.82 * 222.5 + 0.18 * 400 + 11.20623 = 280.60765
# Highway: 1.02168 + 1.007 * 295.3 + 3.90097 = 302.28975
FIVE_CYCLE_DC = 290.36459 / 0.92


def find(bags=BAGS, **settings):
    return five_cycle_findings(bags, validate(Settings, settings))


def failed(findings):
    return [check.id for check in findings.checks if not check.passed]


def allocation(findings, test):
    return next(row for row in findings.results["allocations"] if row["test"] == test)


def test_without_conditioning_the_factor_compares_dc_energy():
    found = find(**REFERENCE)
    results = found.results
    assert not failed(found)
    assert results["five_cycle_city_dc_wh_per_mi"] == pytest.approx(280.60765 / 0.92)
    assert results["five_cycle_highway_dc_wh_per_mi"] == pytest.approx(302.28975 / 0.92)
    assert results["adjustment_factor"] == pytest.approx(222.5 / FIVE_CYCLE_DC)  # 0.70498
    assert results["five_cycle_ac_mi_per_kwh"] == pytest.approx(1000 / 1.15 / FIVE_CYCLE_DC)
    labels = [results[f"label_{cycle}_range_mi"] for cycle in ("city", "highway", "combined")]
    assert labels == [211, 169, 192]  # of 300, 240 and 273 miles
    assert results["label_combined_mpge"] == 93  # of 131.72
    assert allocation(found, "cold")["equations"] == "B22, B27"


def test_the_bags_alone_give_a_factor_and_say_so():
    found = find()
    city = 0.43 * (900 + 780) / 7.5 + 0.57 * (792 + 780) / 7.5
    expected = (0.55 * city + 0.45 * 240) / FIVE_CYCLE_DC
    assert found.results["adjustment_factor"] == pytest.approx(expected)
    assert "not the depletion test" in found.results["two_cycle_source"]
    assert not failed(found)
    assert "label_factor" not in found.results


def test_a_fourth_bag_stands_in_the_hot_start():
    results = find(BAGS | {"FTP4": Phase(3.9, 708)}).results
    assert results["city_dc_wh_per_mi"] == pytest.approx(0.43 * 224 + 0.57 * 200)


def test_with_conditioning_each_test_has_its_own_allocation():
    # RAFs 1.15, 1.2 and 1.3. Start: 0.33 (0.76 * 124.2 + 0.24 * 561.6) = 75.62808 Wh.
    # Cooling: 348 - 244.03 = 103.97 Wh/mi.
    # City: 18.44587 + 209.8175 + 93.6 + 14.97573 = 336.83911
    # Highway: 1.26047 + 341.97217 + 5.21316 = 348.44579
    found = find(**CONDITIONED, cold_battery_c=22)
    assert not failed(found)
    assert found.results["energy_basis"] == "AC"
    assert found.results["adjustment_factor"] == pytest.approx(255.875 * 0.92 / 342.06212)
    assert found.results["five_cycle_ac_wh_per_mi"] == pytest.approx(342.06212 / 0.92)


def test_conditioning_in_one_test_puts_all_on_ac_energy():
    found = find(**REFERENCE, cold_conditioning=True, cold_recharge_ac_wh=78e3, cold_ube_wh=52e3)
    factors = [row["recharge_allocation_factor"] for row in found.results["allocations"]]
    assert found.results["energy_basis"] == "AC"
    assert factors == pytest.approx([1.15, 1.15, 1.5])


@pytest.mark.parametrize(
    ("battery_c", "shown_wh", "carries_over"),
    [
        (20.1, None, True),
        (20, None, False),
        (20, 57_001, True),
        (10, 57_000, False),
        (-3.9, 57_001, True),
        (-4, 60_000, False),
        (None, 60_000, False),
    ],
)
def test_the_cold_ube_carries_over_by_the_battery_s_temperature(battery_c, shown_wh, carries_over):
    settings = CONDITIONED | {"cold_battery_c": battery_c, "cold_ube_shown_wh": shown_wh}
    found = find(**settings)
    assert allocation(found, "cold")["ube_wh"] == (60_000 if carries_over else None)
    assert ("cold-ube" not in failed(found)) == carries_over
    assert ("adjustment_factor" in found.results) == carries_over
    assert allocation(find(**settings, cold_ube_wh=52_000), "cold")["ube_wh"] == 52_000


def test_a_recharge_that_is_owed_and_missing_gives_no_factor():
    found = find(**CONDITIONED | {"sc03_recharge_ac_wh": None, "cold_battery_c": 22})
    assert failed(found) == ["sc03-recharge-allocation", "adjustment-factor"]


def test_a_charge_that_was_not_from_empty_fails():
    found = find(**CONDITIONED | {"cold_recharge_ac_wh": 30_000, "cold_battery_c": 22})
    assert failed(found) == ["cold-recharge-allocation"]


@pytest.mark.parametrize("bag", [Phase(0, 0), Phase(3.6, -900)])
def test_a_bag_without_distance_or_discharge_is_named(bag):
    found = find(BAGS | {"SC03": bag})
    assert failed(found) == ["bags", "adjustment-factor"]
    assert found.checks[0].measured == "not SC03"


def test_coefficients_can_be_replaced_and_are_recorded():
    results = find(**REFERENCE, coefficients={"numerator": 0.905}).results
    assert results["adjustment_factor"] == pytest.approx(222.5 * 0.905 / 290.36459)
    assert {"name": "numerator", "value": 0.905} in results["coefficients"]
    assert results["certification"].startswith("Not for certification")
    assert "Not for" not in find(coefficients_confirmed=True).results["certification"]


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"city_dc_wh_per_mi": 200}, "highway_dc_wh_per_mi"),
        ({"cold_conditioning": True}, "recharge_ac_wh"),
        ({"recharge_ac_wh": 69_000}, "ube_wh"),
        ({"coefficients": {"city_trip_mi": 0}}, "coefficients.city_trip_mi"),
    ],
)
def test_incomplete_settings_are_refused(settings, named):
    with pytest.raises(InputError, match=named):
        find(**settings)


@pytest.mark.parametrize(
    "settings", [{"coefficients.numerator": "0.905"}, {"coefficients": '{"numerator": 0.905}'}]
)
def test_a_coefficient_can_come_from_the_command_line(settings):
    coefficients = validate(Settings, settings).coefficients
    assert (coefficients.numerator, coefficients.city_cold) == (0.905, 0.18)


@pytest.mark.parametrize(
    ("slips", "passed"),
    [
        ([(30, -3.9)] * 5, True),
        ([(14, 5)] * 3, True),
        ([(14, 5)] * 4, False),
        ([(15, -4.1)], False),
    ],
)
def test_a_warm_up_has_the_wide_band(slips, passed):
    excursions = [Excursion(0, duration_s, peak_mph) for duration_s, peak_mph in slips]
    assert check_warm_up_speed(excursions).passed == passed
