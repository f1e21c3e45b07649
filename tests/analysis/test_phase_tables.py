import pytest

from analyses import alert, analyze, refusal, write
from support import alert_codes, failed_checks, measured, shared_data

HEADER = "phase,distance_mi,dc_wh"
# 200 Wh/mi in the city and 250 on the highway, and 50 kWh in all.
UDDS, HFEDS = (7.45, 1490), (10.26, 2565)
MCT = [
    ("UDDS1", *UDDS),
    ("HFEDS1", *HFEDS),
    ("UDDS2", *UDDS),
    ("CSC_M", 110, 33_000),
    ("UDDS3", *UDDS),
    ("HFEDS2", *HFEDS),
    ("UDDS4", *UDDS),
    ("CSC_E", 19.7, 5910),
]
SHORT = [("UDDS", *UDDS)] * 2 + [("HWY", *HFEDS), ("US06_1", 8, 2410), ("HWY", *HFEDS)]
SHORT += [("UDDS", *UDDS)] * 2
SMCT = [*SHORT, ("SOAK", None, 100), ("DISCHARGE", None, 36_000), ("Parasitic", 0, 400)]


@pytest.fixture
def table(tmp_path):
    return lambda rows, header=HEADER: write(tmp_path / "phases.csv", header, rows)


def ranges(document):
    return [document["results"][key] for key in ("ube_wh", "city_range_mi", "highway_range_mi")]


def renamed(*names):
    return [(name, *row[1:]) for name, row in zip(names, MCT, strict=True)]


def test_it_reproduces_the_certified_ranges_of_the_volvo():
    document = analyze("mct", shared_data("mct/volvo_ex30_2025.csv"), recharge_ac_wh=75_559)
    assert (document["valid"], document["alerts"]) == (True, [])
    assert ranges(document) == pytest.approx([67_198.7, 405.883, 334.064], abs=0.01)
    assert document["results"]["city_mpge"] == pytest.approx(33.705 * 405.883 / 75.559, abs=0.01)


@pytest.mark.parametrize(
    "names",
    [
        ("UDDS 1", "HWFET1", "udds-2", "CSCm", "UDDS#3", "HWY_2", "UDDS (4)", "CSC-E 1"),
        ("UDDS", "HFET", "UDDS", "CSC", "UDDS", "Highway", "UDDS", "CSC"),
        ("City 1", "HFEDS", "City 2", "SS65 1", "City 3", "HFEDS2", "City 4", "SS65 2"),
    ],
)
def test_common_spellings(table, names):
    document = analyze("mct", table(renamed(*names)))
    assert [row["phase"] for row in document["results"]["phases"]] == [row[0] for row in MCT]
    assert ranges(document) == pytest.approx([50_000, 250, 200])
    assert "city_mpge" not in document["results"]
    assert any("temperature" in line for line in document["not_checked"])


def test_sub_phases_soaks_and_a_total(table):
    parts = [("CSC_M 1", 60, 18_000), ("Soak", None, 30), ("CSC_M 2", 50, 15_000)]
    path = table([*MCT[:3], *parts, ("SOAK", 0, 20), *MCT[4:], ("Total", 180, 50_050)])
    assert ranges(analyze("mct", path))[0] == 50_050
    assert ranges(analyze("mct", path, rules="40-cfr-600"))[0] == 50_000


def test_a_total_that_disagrees_is_told(table):
    document = analyze("mct", table([*MCT, ("UBE", None, 60_000)]))
    assert ranges(document)[0] == 50_000
    assert "line 10" in alert(document, "total-differs")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([*MCT, ("WLTC", 14, 3000)], "line 10: the phase 'WLTC' is not understood"),
        ([*MCT, ("udds 2", *UDDS)], "line 10: UDDS2 is there twice; the first is on line 4"),
        ([*MCT, ("UDDS", *UDDS)], "line 10: 'UDDS' would be UDDS number 5"),
        ([*MCT, ("CSC_M1", 1, 300)], "line 5: 'CSC_M' stands beside numbered parts"),
        ([*MCT, ("DISCHARGE", 0, 300)], "smct?"),
        (MCT[1:-1], "has no UDDS1, CSC_E"),
        ([*MCT[:-1], ("CSC_E", 19.7, None)], "line 9: the energy of CSC_E is empty"),
        ([*MCT[:-1], ("CSC_E", -1, 5)], "line 9: distance_mi cannot be -1"),
        ([*sorted(MCT[:-1]), ("CSC", 19.7, 5910)], "line 9: the rows are not in the order"),
        ([(name, miles, -wh) for name, miles, wh in MCT], "discharge=negative"),
    ],
)
def test_what_is_wrong_is_refused_with_its_line(table, rows, words):
    assert words in refusal("mct", table(rows))


@pytest.mark.parametrize(
    ("rows", "check", "words"),
    [
        ([(n, mi * 1.609, wh) for n, mi, wh in MCT], "phase-distance", "kilometres"),
        ([(n, mi, wh / 1000) for n, mi, wh in MCT], "consumption", "kWh"),
        ([*MCT[:-1], ("CSC_E", 19.7, 5.91)], "consumption", "CSC_E uses 0.3 Wh/mi"),
        ([("UDDS1", 7.45, 149), *MCT[1:]], "repeats", "UDDS1 20.0"),
        (
            [(n, mi, sum(row[2] for row in MCT[: i + 1])) for i, (n, mi, _) in enumerate(MCT)],
            "repeats",
            "running totals",
        ),
        ([*MCT[:-1], ("CSC_E", 41, 12_000)], "final-segment", "20 %"),
    ],
)
def test_figures_that_cannot_be_right_fail(table, rows, check, words):
    document = analyze("mct", table(rows))
    assert failed_checks(document) == {check}
    assert words in document["reason"]["message"]


def test_a_phase_that_was_not_driven_gives_no_range(table):
    document = analyze("mct", table([("UDDS1", 0, 0), *MCT[1:]]), recharge_ac_wh=60_000)
    assert not document["valid"]
    assert "city_range_mi" not in document["results"]


def test_units_and_signs_are_converted(table):
    path = table([(n, mi * 1.609344, -wh / 1000) for n, mi, wh in MCT], "Cycle,Dist (km),E")
    document = analyze("mct", path, "--map", "dc_kwh=E", discharge="negative")
    assert ranges(document) == pytest.approx([50_000, 250, 200])


def test_an_smct_adds_the_discharge_and_the_parasitic_energy(table):
    document = analyze("smct", table(SMCT), recharge_ac_wh=60_000)
    assert (document["valid"], document["alerts"]) == (True, [])
    assert ranges(document) == pytest.approx([50_000, 250, 200])
    results = document["results"]
    assert (results["discharge_wh"], results["parasitic_wh"]) == (36_000, 400)
    assert results["city_mpge"] == pytest.approx(33_705 / 240)
    assert any("Equation 43" in line for line in document["not_checked"])
    assert "has no DISCHARGE" in refusal("smct", table(SHORT))
    assert alert_codes(analyze("smct", table(SMCT[:-1]))) == ["phase-absent"]
    in_kwh = table([*SHORT, ("DISCHARGE", None, 36), SMCT[-1]])
    assert "kWh" in alert(analyze("smct", in_kwh), "small-discharge")


def test_equation_43_where_the_times_are_given(table):
    assert "y_actual_h" in refusal("smct", table(SMCT), y_estimated_h=10)
    assert analyze("smct", table(SMCT), y_estimated_h=10, y_actual_h=10.4)["valid"]
    minutes = [*[20] * 7, 10, 480, 480]
    timed = table([(*r, m) for r, m in zip(SMCT, minutes, strict=True)], f"{HEADER},duration_min")
    document = analyze("smct", timed, y_estimated_h=9)
    assert failed_checks(document) == {"y-actual"}
    assert measured(document, "y-actual") == pytest.approx(10.5)


def test_an_smct_plus_ends_at_constant_speed_of_any_length(table):
    document = analyze("smct-plus", table([*SHORT, ("CSC1", 65, 19_500), ("CSC_E 2", 56, 17_000)]))
    assert (document["valid"], document["alerts"]) == (True, [])
    assert ranges(document) == pytest.approx([50_000, 250, 200])


BAG_MILES = (3.59, 3.86, 3.59, 10.26, 1.77, 6.24, 3.58, 3.59, 3.86, 3.59)


def bags(names):
    return [(name, mi, 200 * mi) for name, mi in zip(names.split(), BAG_MILES, strict=True)]


@pytest.mark.parametrize(
    "names",
    [
        "FTP1 FTP2 FTP3 HFEDS US06_CITY US06_HIGHWAY SC03 COLD1 COLD2 COLD3",
        "bag1 Bag-2 FTP_bag_3 HWFET us06city US06-hwy sc03 cold_ftp_1 ColdBag2 FTP_cold_3",
        "FTP75_1 ftp75_bag2 bag3_75 HFET US06_bag1 US06_bag2 SC03 FTP20_1 ftp20_bag2 bag3_20F",
        "UDDS1 UDDS2 UDDS3 HWFET_75F US06_1 US06_2 SC03_95F cold_UDDS1 FTP_B2_20F FTP_phase3_cold",
    ],
)
def test_five_cycle_with_one_consumption_in_every_bag(table, names):
    # The start and air-conditioning terms vanish, and what is left is the numerator and 1.007.
    document = analyze("five-cycle", table(bags(names), "bag,distance_mi,dc_wh"))
    assert document["valid"]
    assert document["results"]["adjustment_factor"] == pytest.approx(0.92 / (0.55 + 0.45 * 1.007))
    assert alert_codes(document) == ["not-for-certification"]


def test_five_cycle_refuses_bags_that_are_unknown_doubled_or_missing(table):
    rows = bags("FTP1 FTP2 FTP3 HFEDS US06_CITY US06_HIGHWAY SC03 COLD1 COLD2 COLD3")
    assert "line 12: the bag 'US06'" in refusal("five-cycle", table([*rows, ("US06", 8, 1600)]))
    assert "line 12: FTP1 is there twice" in refusal("five-cycle", table([*rows, rows[0]]))
    assert "has no COLD3" in refusal("five-cycle", table(rows[:-1]))
    halves = [("US06 city 1", 1.27, 254), ("US06 city 2", 0.5, 100)]
    assert analyze("five-cycle", table([*rows[:4], *halves, *rows[5:]]))["valid"]
