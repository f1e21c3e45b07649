"""Part B of the GTR, on both sides of each of its boundaries."""

import pytest

from analyses import alert, analyze, refusal, report, write

HEADER = "soce_read_percent,age_years,odometer_km"
GOOD, POOR = (90, 3, 50_000), (60, 3, 50_000)
ENERGIES = ",energy_throughput_kwh,propulsion_energy_kwh,pto_energy_kwh,operating_time_h"


@pytest.fixture
def judge(tmp_path):
    def judged(rows, more="", by=analyze, **settings):
        return by("durability", write(tmp_path / "fleet.csv", HEADER + more, rows), **settings)

    return judged


@pytest.mark.parametrize(
    ("good", "poor", "decision"), [(450, 50, "pass"), (449, 51, "fail"), (1808, 201, "fail")]
)
def test_nine_in_ten_must_be_above(judge, good, poor, decision):
    document = judge([GOOD] * good + [POOR] * poor)
    assert (document["results"]["decision"], document["valid"]) == (decision, decision == "pass")
    assert document["results"]["above_percent"] == pytest.approx(100 * good / (good + poor))


@pytest.mark.parametrize(
    ("read", "settings", "decision"),
    [
        (70, {}, "fail"),
        (70.49, {}, "fail"),
        (70.5, {}, "pass"),
        (80, {"dpr_percent": 80}, "fail"),
        (80.5, {"dpr_percent": 80}, "pass"),
    ],
)
def test_a_value_is_rounded_and_must_be_strictly_above(judge, read, settings, decision):
    assert judge([(read, 1, 1000)], **settings)["results"]["decision"] == decision


@pytest.mark.parametrize(
    ("category", "masses_kg", "rows"),
    [
        ("2", (3900, 16_000), "A 6 150 70, B 8 300 70, C 8 400 70, D 10 375 65"),
        ("2", (16_001,), "E 6 150 70, F 8 600 70, G 12 700 55, H 15 875 50"),
        ("1-2", (5000,), "A 6 150 70, B 8 160 65, C 8 300 70, D 10 200 60"),
        ("1-2", (5001, 7500), "E 6 150 70, F 8 300 65, G 8 500 70, H 10 375 60"),
        ("1-2", (7501,), "I 6 150 70, J 8 600 70, K 12 700 50, P 15 875 45"),
    ],
)
def test_each_row_of_annex_4_at_its_edges(judge, category, masses_kg, rows):
    for metric, *figures in map(str.split, rows.split(", ")):
        years, thousands, mpr = map(int, figures)
        km = 1000 * thousands
        fleet = [(mpr + 1, years, km), (mpr, 0, 0), (99, years + 0.01, 0), (99, 0, km + 1)]
        for mass_kg in masses_kg:
            results = judge(fleet, category=category, gross_mass_kg=mass_kg, metric=metric)[
                "results"
            ]
            assert (results["above"], results["counted"], results["beyond_span"]) == (1, 2, 2)


@pytest.mark.parametrize(
    ("size", "asked", "granted"),
    [(100, 5, 5), (100, 6, 0), (20, 1, 1), (19, 1, 0), (499, 24, 24), (499, 25, 0), (500, 1, 0)],
)
def test_five_percent_of_a_small_sample_may_be_excluded(judge, size, asked, granted):
    rows = [(*POOR, "flooded")] * asked + [(*GOOD, None)] * (size - asked)
    document = judge(rows, ",exclusion_reason")
    assert (document["results"]["counted"], document["valid"]) == (size - granted, bool(granted))


def test_an_exclusion_can_turn_the_decision_but_only_with_a_reason(judge):
    rest = [(*POOR, "no", None)] * 9 + [(*GOOD, "no", None)] * 89
    for reason, decision in (("crashed", "pass"), (None, "fail")):
        document = judge([(*POOR, "yes", reason)] * 2 + rest, ",excluded,reason")
        assert document["results"]["decision"] == decision


@pytest.mark.parametrize(
    ("pto_kwh", "settings", "propulsion_kwh"),
    [
        (None, {}, 80_000),
        (5000, {}, 75_000),
        (None, {"accessory_w": 500}, 81_000),
        (None, {"gross_mass_kg": 16_000, "brakes": "hydraulic"}, 81_800),
        (None, {"gross_mass_kg": 16_000, "brakes": "electric"}, 81_800),
        (None, {"gross_mass_kg": 16_000, "brakes": "pneumatic"}, 83_200),
        (None, {"gross_mass_kg": 16_001}, 84_600),
        (None, {"accessory_w": 50_000}, 100_000),
    ],
)
def test_virtual_distance(judge, pto_kwh, settings, propulsion_kwh):
    annex_5 = {"category": 2, "annex_5_loads": "true"} if "gross_mass_kg" in settings else {}
    document = judge([(*GOOD, 100_000, 80_000, pto_kwh, 2000)], ENERGIES, **settings, **annex_5)
    (vehicle,) = document["results"]["vehicles"]
    assert vehicle["total_distance_km"] == pytest.approx(50_000 * 100_000 / propulsion_kwh)


@pytest.mark.parametrize(
    ("more", "at_the_end", "past_it"),
    [
        (",energy_throughput_kwh,propulsion_energy_kwh", (0.3, 0.1), (0.30001, 0.1)),
        (",virtual_distance_km", (100_000,), (100_001,)),
        (",total_distance_km", (150_000,), (150_001,)),
    ],
)
def test_virtual_distance_takes_a_vehicle_beyond_the_span(judge, more, at_the_end, past_it):
    document = judge([(*GOOD, *at_the_end), (*POOR, *past_it)], more)
    assert (document["results"]["decision"], document["results"]["beyond_span"]) == ("pass", 1)
    assert "The sample is 1." in alert(document, "small-sample")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"dpr_percent": 70}, "above the minimum of 70"),
        ({"metric": "B"}, "needs category and gross_mass_kg"),
        ({"metric": "B", "category": 2, "gross_mass_kg": 40_000}, "A4/2 has E, F, G, H"),
        ({"annex_5_loads": "true", "category": "1-2", "gross_mass_kg": 9000}, "no loads"),
        ({"annex_5_loads": "true", "category": 2, "gross_mass_kg": 9000}, "brakes"),
        ({"accessory_w": 900}, "no propulsion_energy"),
    ],
)
def test_settings_that_are_refused(judge, settings, cause):
    assert cause in judge([GOOD], by=refusal, **settings)


def test_tables_that_are_refused(judge):
    assert "every vehicle is beyond" in judge([(90, 7, 0)], by=refusal)
    assert "line 3: odometer_km" in judge([GOOD, (90, 1, -1)], by=refusal)
    assert "at least as large" in judge([(*GOOD, 1, 2, 0, 0)], ENERGIES, by=refusal)
    assert "not yes or no" in judge([(*GOOD, "perhaps")], ",excluded", by=refusal)


@pytest.mark.parametrize("cell", ["about 5000", "#DIV/0!", "inf"])
@pytest.mark.parametrize("column", ["pto_energy_kwh", "virtual_distance_km", "total_distance_km"])
def test_an_optional_cell_that_is_no_number_is_refused(judge, column, cell):
    rows = [(*GOOD, 9e4, 8e4, blank) for blank in (None, "-", "N/A", cell)]
    message = judge(rows, f",energy_throughput_kwh,propulsion_energy_kwh,{column}", by=refusal)
    assert f"line 5: column '{column}' has '{cell}', which is not a number" in message


def test_a_take_off_is_not_passed_over_for_want_of_a_propulsion_energy(judge):
    assert "line 2: a pto_energy needs" in judge([(*GOOD, 9, None, 1, 0)], ENERGIES, by=refusal)


def test_the_report(tmp_path):
    page = report(tmp_path, "durability", write(tmp_path / "a.csv", HEADER, [GOOD]))
    assert "<strong>PASS</strong>" in page
    assert all(f'aria-label="SOCE by {axis}"' in page for axis in ("age", "distance"))
