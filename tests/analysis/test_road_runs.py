"""SAE J2982's two appendices, against the worked example and against motion worked out here."""

import math

import numpy as np
import pytest

from analyses import MPH, alert, analyze, refusal, report, write
from evcell.simulation.defaults import fill_params
from evcell_drivers.inputs import validate
from evcell_sequences.j2982.params import MotorcycleParams

LOG = "run,direction,time_s,speed_mph"
STEADY = "run,direction,time_s,speed_kmh,voltage_v,current_a"


def example(run, way, top_mph=62.03, bottom_mph=29.78):
    """On the curve of §A.5."""
    speeds = np.linspace(top_mph, bottom_mph, 60).round(4)
    return [[run, way, round(0.010886 * v * v - 1.762208 * v + 67.257797, 6), v] for v in speeds]


def examples(ways="NS" * 5):
    return [row for run, way in enumerate(ways, 1) for row in example(run, way)]


def failed(document):
    return [check["id"] for check in document["checks"] if not check["passed"]]


@pytest.fixture
def coast(tmp_path):
    def coasted(rows=None, header=LOG, by=analyze, **settings):
        return by("coastdown", write(tmp_path / "a.csv", header, rows or examples()), **settings)

    return coasted


def test_the_worked_example(coast):
    document = coast([(run, t, v) for run, _, t, v in examples()], "run,time_s,speed_mph")
    assert (round(document["results"]["coastdown_s"], 3), document["valid"]) == (6.736, True)
    unchecked = " ".join(document["not_checked"])
    assert all(word in unchecked for word in ("opposite directions", "wind", "air density"))


def test_an_empty_cell_is_passed_over_with_an_alert(coast):
    rows = examples()
    rows[70][3] = None
    document = coast(rows)
    assert round(document["results"]["coastdown_s"], 3) == 6.736
    assert alert(document, "rows-left-out").endswith(": 2.")


def test_one_run_gives_its_time_and_is_not_enough(coast):
    document = coast([row[2:] for row in example(1, "N")], "time_s,speed_mph")
    assert (round(document["results"]["coastdown_s"], 3), failed(document)) == (6.736, ["pairs"])


def test_a_file_for_each_run_with_its_run_up_and_its_stop(tmp_path):
    mass, a, c = 280, 15.7, 0.355  # m·dv/dt = -(a + c·v²), in SI units
    limit, rate = math.sqrt(a / c), math.sqrt(a * c) / mass
    speeds = limit * np.tan(math.atan(31 / limit) - rate * np.arange(0, 70, 0.2))
    speeds = [*np.linspace(0, 31, 50), *speeds, 0, 0]
    rows = [[(run * 100 + i / 5, 3.6 * v) for i, v in enumerate(speeds)] for run in range(10)]
    paths = [write(tmp_path / f"{i}.csv", "time_s,speed_kmh", each) for i, each in enumerate(rows)]
    document = analyze("coastdown", *paths)
    true_s = (math.atan(55 * MPH / limit) - math.atan(45 * MPH / limit)) / rate
    assert document["valid"]
    # The appendix's parabola is only near the true curve.
    assert document["results"]["coastdown_s"] == pytest.approx(true_s, rel=0.05)


@pytest.mark.parametrize(
    ("ways", "pairs"), [("NS" * 4, 4), ("N" * 10, 0), ("NNNNNNSSSS", 4), ("NNNNNSSSSS", 5)]
)
def test_five_pairs_are_needed(coast, ways, pairs):
    document = coast(examples(ways))
    assert (document["results"]["pairs"], document["valid"]) == (pairs, pairs == 5)


@pytest.mark.parametrize(("bump_mph", "discarded"), [(1.8, []), (2.3, ["3", "4"])])
def test_a_perturbed_run_is_discarded_with_its_partner(coast, bump_mph, discarded):
    rows = examples("NS" * 6)
    rows[2 * 60 + 30][3] += bump_mph
    document = coast(rows)
    assert [run["run"] for run in document["results"]["runs"] if run["discarded"]] == discarded
    assert document["valid"]


@pytest.mark.parametrize(
    ("top", "bottom", "pairs"), [(62, 31, 5), (61.9, 30, 4), (63, 31.2, 4), (54, 30, 4)]
)
def test_a_run_covers_100_to_50_kmh(coast, top, bottom, pairs):
    rows = examples("NS" * 4 + "N") + example(10, "S", top, bottom)
    assert coast(rows)["results"]["pairs"] == pairs


def test_a_coast_with_a_gap_is_discarded(coast):
    # From 56.02 to 45.63 mph, which takes 6.81 s on that curve.
    rows = [row for row in examples("NS" * 6) if row[0] != 3 or not 46 < row[3] < 56]
    document = coast(rows)
    assert [run["run"] for run in document["results"]["runs"] if run["discarded"]] == ["3", "4"]
    assert "run 3 has a gap of 6.8 s" in alert(document, "runs-discarded")
    assert "gap_s=7" in alert(document, "gap")
    assert coast(rows, gap_s=7)["results"]["pairs"] == 6


def test_a_coast_that_is_logged_too_slowly_gives_its_time_and_is_invalid(coast):
    document = coast([row for i, row in enumerate(examples()) if i % 60 in (0, 12, 24, 36, 48, 59)])
    assert (round(document["results"]["coastdown_s"], 3), failed(document)) == (6.736, ["pairs"])


def test_a_table_of_times_with_each_runs_wind(coast):
    rows = [(run // 2, "EW"[run % 2], 6 + run % 2, run) for run in range(10)]
    document = coast(rows, "run,direction,coastdown_s,wind_kmh")
    assert (document["results"]["coastdown_s"], failed(document)) == (6.5, ["wind"])


@pytest.mark.parametrize(
    ("check", "key", "good", "bad", "others"),
    [
        ("wind", "wind_kmh", 7.9, 8, {}),
        ("gusts", "gust_kmh", 15.9, 16, {}),
        ("grade", "grade_percent", 1, -1.1, {}),
        ("mass-match", "mass_kg", 290, 290.1, {"inertia_kg": 280}),
        ("mass-match", "mass_kg", 270, 269.9, {"inertia_kg": 280}),
        ("tire-pressure", "tire_pressure_kpa", 340, 341, {}),
        ("quick-check", "quick_check_s", 7.207, 7.208, {}),
        ("air-density", "pressure_kpa", 100.9, 101, {"temperature_c": 20, "humidity_percent": 0}),
        ("air-density", "pressure_kpa", 96, 95.9, {"temperature_c": 20, "humidity_percent": 0}),
    ],
)
def test_both_sides_of_each_condition(coast, check, key, good, bad, others):
    assert [failed(coast(**{key: value}, **others)) for value in (good, bad)] == [[], [check]]


def test_the_density_of_moist_air(coast):
    results = coast(pressure_kpa=101.325, temperature_c=30, humidity_percent=80)["results"]
    # Dry air and vapour as two ideal gases, with 4246 Pa at saturation from the steam tables.
    expected = ((101_325 - 0.8 * 4246) / 287.05 + 0.8 * 4246 / 461.5) / 303.15
    assert results["air_density_kg_per_m3"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("settings", "expected"), [(range(2, 7), 4.923), (range(6, 11), None)])
def test_the_dyno_setting_is_never_extrapolated(coast, tmp_path, settings, expected):
    rows = [(hp, 1 / (0.05 + 0.02 * hp + off)) for hp in settings for off in (-0.01, 0, 0.01)]
    document = coast(dyno_runs=write(tmp_path / "dyno.csv", "Power [hp],coastdown_s", rows))
    assert document["results"]["dyno_setting"] == pytest.approx(expected, abs=1e-3)
    assert failed(document) == ([] if expected else ["dyno-bracket"])


def test_logs_that_are_refused(coast):
    joined = [(i / 5, row[3]) for i, row in enumerate(examples())]
    assert "holds 10 coastdowns" in coast(joined, "time_s,speed_mph", refusal)
    assert "back in time" in coast(example(1, "N") * 2, by=refusal)
    assert "two opposite" in coast(examples("NE"), by=refusal)
    assert "check the speed's unit" in coast(header=LOG.replace("mph", "kmh"), by=refusal)


def current_a(speed_kmh, b=0.0):
    """At 100 V, for 16 N + 0.027 N/(km/h)², an efficiency of 0.8 and 60 W of lamps."""
    return ((16 + b * speed_kmh + 0.027 * speed_kmh**2) * speed_kmh / 3.6 / 0.8 + 60) / 100


def steady_runs(speeds_kmh=(50, 62, 75, 88, 100), length_km=1.1):
    rows = []
    for run, speed in enumerate(np.repeat(speeds_kmh, 2)):
        ramp = [(v, 150) for v in np.linspace(0, speed - 0.5, 20)]
        held = [(speed, current_a(speed))] * round(length_km / speed * 3600)
        samples = [*ramp, *held, *((v, -20) for v, _ in reversed(ramp))]
        rows += [(run, "NS"[run % 2], t, v, 100, amps) for t, (v, amps) in enumerate(samples)]
    return rows


@pytest.fixture
def fit(tmp_path):
    def fitted(rows, header=STEADY, by=analyze, **settings):
        settings = {"drivetrain_efficiency": 0.8, "auxiliary_w": 60} | settings
        return by("road-load", write(tmp_path / "b.csv", header, rows), **settings)

    return fitted


def test_the_fit_finds_the_road_load_between_the_ramps(fit):
    document = fit(steady_runs(), temperature_c=20, pressure_kpa=98)
    results = document["results"]
    assert document["valid"]
    assert (results["a_n"], results["c_n_per_kmh2"]) == pytest.approx((16, 0.027))
    at_60_mph_lbf = results["a_lbf"] + results["c_lbf_per_mph2"] * 3600
    assert at_60_mph_lbf * 4.448222 == pytest.approx(16 + 0.027 * 96.56064**2)
    assert results["relative_air_density"] == pytest.approx(0.9197 * 0.98)


def test_the_fit_goes_into_the_range_test_as_it_is(fit):
    results = fit(steady_runs())["results"]
    given = {key: results[key] for key in ("a_n", "b_n_per_kmh", "c_n_per_kmh2")}
    filled = fill_params(None, "motorcycle-range", MotorcycleParams, given)
    load = validate(MotorcycleParams, filled).load
    assert load.road_load_n(60) == pytest.approx(16 + 0.027 * 96.56064**2)


def test_noise_on_the_speed_lets_no_ramp_in(fit):
    noise = np.random.default_rng(1)
    rows = [(*r[:3], r[3] + noise.normal(0, 0.3), *r[4:]) for r in steady_runs(length_km=1.5)]
    results = fit(rows)["results"]
    assert (results["a_n"], results["c_n_per_kmh2"]) == pytest.approx((16, 0.027), rel=0.02)


def test_a_row_for_each_run_with_a_linear_term(fit):
    rows = [(v, -current_a(v, b=0.2) / 10) for v in (50, 62, 75, 88, 100) for _ in "NS"]
    results = fit(rows, "speed_kmh,power_kw", linear_term="true")["results"]
    terms = results["a_n"], results["b_n_per_kmh"], results["c_n_per_kmh2"]
    assert (*terms, results["pairs"]) == pytest.approx((16, 0.2, 0.027, 5))


def test_runs_that_fall_short(fit):
    assert failed(fit(steady_runs((54, 62, 75, 88, 96)))) == ["slowest-run", "fastest-run"]
    assert "at 2 speeds" in fit(steady_runs((80,) * 5), by=refusal)
    short = [row for row in steady_runs() if row[0] != 4 or row[2] < 20 + 47]
    document = fit(short)
    assert failed(document) == ["pairs"]
    assert "run 4 holds its speed for less than 1 km" in alert(document, "runs-discarded")


def test_a_gap_at_constant_speed_discards_its_run(fit):
    def without(seconds, runs):
        return [row for row in steady_runs() if row[0] not in runs or row[2] not in seconds]

    document = fit(without(range(30, 50), [4]))
    assert failed(document) == ["pairs"]
    assert "run 4 has a gap of 21.0 s" in alert(document, "runs-discarded")
    # 53 samples at 75 km/h, less the first, which ends the ramp.
    assert document["results"]["runs"][4]["length_km"] == pytest.approx((51 - 21) * 75 / 3600)
    assert fit(without(range(30, 50), [4]), gap_s=22)["valid"]
    assert fit(without(range(3, 15), [4]))["valid"]  # in the run-up
    assert "gap_s=22" in fit(without(range(30, 50), range(10)), by=refusal)


@pytest.mark.parametrize(
    ("check", "key", "good", "bad"),
    [
        ("wind", "wind_kmh", 10.7, 10.8),
        ("gusts", "gust_kmh", 17.9, 18),
        ("humidity", "humidity_percent", 94.9, 95),
        ("temperature", "temperature_c", 17, 16.9),
        ("temperature", "temperature_c", 23, 23.1),
        ("grade", "grade_percent", 0.5, 0.6),
        ("rider-mass", "rider_kg", 80, 80.1),
    ],
)
def test_both_sides_of_each_condition_at_constant_speed(fit, check, key, good, bad):
    assert [failed(fit(steady_runs(), **{key: value})) for value in (good, bad)] == [[], [check]]


def test_the_reports_have_plots(tmp_path):
    for kind, header, rows, title in (
        ("coastdown", LOG, examples(), "Coastdowns"),
        ("road-load", STEADY, steady_runs(), "Road load"),
    ):
        page = report(tmp_path, kind, write(tmp_path / "a.csv", header, rows))
        assert f'aria-label="{title}"' in page
        assert "<strong>VALID</strong>" in page
