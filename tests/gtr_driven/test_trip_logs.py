"""`evcell analyze hd-ube`, on logs whose energy is plain arithmetic."""

import numpy as np
import pytest

from analyses import alert, analyze, command, refusal, write

# 200 s at 72 km/h, 100 s at 54, then too slow. Two packs give 60 and 30 kW throughout.
UBE_WH, TRIP_KM = 90_000 * 304 / 3600, 4 + 1.5 + 0.2
SETTINGS = {"method": "1a", "final_speed_kmh": 54, "reference_distance_km": TRIP_KM}


def log(folder, hz=20, keep=lambda t: t >= 0, **changes):
    t = np.arange(320 * hz + 1) / hz
    t = t[keep(t)]
    columns = {
        "Time [s]": t,
        "GPS Speed [km/h]": np.select([t < 200, t < 300], [72, 54], 36),
        "SOC [%]": np.where(t % 1 == 0, np.interp(t, (0, 200, 320), (100, 10, 0)), None),
        "Pack1_Voltage [V]": 600,
        "Pack1_Current [A]": 100,
        "Pack2_Voltage [V]": 500,
        "Pack2_Current [A]": 60,
    } | changes.pop("columns", {})
    given = {k: v(t) if callable(v) else v for k, v in columns.items() if v is not None}
    rows = zip(*(np.broadcast_to(each, t.shape) for each in given.values()), strict=True)
    return write(folder / "trip.csv", ",".join(given), rows)


def judged(path, **settings):
    return analyze("hd-ube", path, **{k: v for k, v in (SETTINGS | settings).items() if v})


def failed(document):
    return [check["id"] for check in document["checks"] if not check["passed"]]


def test_the_packs_are_summed_up_to_the_break_off(tmp_path):
    document = judged(log(tmp_path), ube_certified_wh=8000)
    results = document["results"]
    assert document["valid"]
    assert results["ube_wh"] == pytest.approx(UBE_WH)
    assert results["soce_measured_percent"] == pytest.approx(95)
    assert [p["dc_wh"] for p in results["packs"]] == pytest.approx([UBE_WH * 2 / 3, UBE_WH / 3])
    assert (results["final_from_s"], results["break_off_s"]) == (200, 304)
    assert "400 Wh more" in alert(document, "driven-on")


NO_PACKS = {f"Pack{n}_{signal}": None for n in (1, 2) for signal in ("Voltage [V]", "Current [A]")}


@pytest.mark.parametrize(
    "columns",
    [
        {"Voltage [V]": 600, "Current [A]": 150},
        {"HV Voltage [V]": 600, "I1 [A]": 100, "I2 [A]": 50},
        {"U0 [V]": 600, "I0 [A]": 100, "U1 [V]": 500, "I1 [A]": 60},
        {"Voltage [V]": 600, "Current [A]": 150, "Current 01 [A]": 100, "Current 02 [A]": 50},
        {"Voltage [V]": 600, "Current [A]": 150, "Motor 1 Current [A]": 9, "Cell 1 Voltage [V]": 4},
    ],
)
def test_packs_as_people_name_them(tmp_path, columns):
    results = judged(log(tmp_path, columns=NO_PACKS | columns))["results"]
    assert results["ube_wh"] == pytest.approx(UBE_WH)


@pytest.mark.parametrize(
    ("columns", "settings", "told"),
    [
        ({"Pack2_Current [A]": None}, {}, "pack 2 has no current"),
        ({"Pack2_Voltage [V]": None}, {}, "pack 2 has no voltage"),
        ({}, {"packs": 3}, "2 of 3 packs"),
        ({"SOC [%]": None}, {}, "final_from_s"),
        ({"Pack1_Current [A]": -100}, {}, "discharge=negative"),
        ({}, {"start_s": 1000}, "no time passes after start_s"),
    ],
)
def test_a_log_that_cannot_be_judged_is_refused(tmp_path, columns, settings, told):
    assert told in refusal("hd-ube", log(tmp_path, columns=columns), **SETTINGS | settings)


def marked(from_s, to_s):
    return {"Corrected": lambda t: ((from_s <= t) & (t < to_s)).astype(int)}


def falling(first_percent, last_percent):
    return lambda t: np.where(t < 200, first_percent, last_percent)


def climbing(grade):
    return {
        "Altitude [m]": lambda t: grade * np.interp(t, (0, 200, 300, 320), (0, 4e3, 5500, 5700))
    }


@pytest.mark.parametrize(
    ("made", "settings", "fails"),
    [
        ({"hz": 19}, {}, ["recording-rate"]),
        ({"hz": 40, "keep": lambda t: (t > 10) | (t % 1 == 0)}, {}, ["recording-steady"]),
        ({"keep": lambda t: (t < 100) | (t > 110)}, {}, ["log-complete"]),
        ({"keep": lambda t: (t < 306) | (t > 316)}, {}, []),
        ({"keep": lambda t: t < 304}, {}, ["break-off"]),
        ({}, {"reference_distance_km": TRIP_KM / 1.039}, []),
        ({}, {"reference_distance_km": TRIP_KM / 1.041}, ["distance"]),
        ({}, {"reference_distance_km": None}, ["distance"]),
        ({}, {"reference_distance_km": None, "speed_source": "accurate-sensor"}, []),
        ({"columns": {"Odometer [km]": lambda t: 9 + t / 56}}, {"reference_distance_km": None}, []),
        ({"columns": marked(10, 130)}, {}, []),
        ({"columns": marked(10, 130.04)}, {}, ["gnss-unbroken"]),
        ({"columns": climbing(0.0119)}, {"method": "1b"}, []),
        ({"columns": climbing(0.0121)}, {"method": "1b"}, ["altitude-gain"]),
        ({}, {"method": "1b"}, ["altitude-gain"]),
        ({"columns": {"Pack2_Current [A]": 0.2}}, {}, ["packs-engaged"]),
        ({"columns": {"SOC [%]": falling(100, 21)}}, {"final_from_s": 200}, ["empty"]),
        ({"columns": {"SOC [%]": falling(90, 5)}}, {}, []),
        ({"columns": {"SOC [%]": falling(89.9, 5)}}, {}, ["full"]),
        ({"columns": {"SOC [%]": falling(85, 5)}}, {"full_soc_percent": 85}, []),
        ({"columns": {"Corrected": "NaN"}}, {}, []),
        ({"columns": {"Corrected": "FALSCH"}}, {}, []),
        ({"columns": {"Corrected": "DR"}}, {}, ["gnss-unbroken", "gnss-total"]),
        ({"columns": {"Battery Temp [°C]": 45}}, {"max_battery_temperature_c": 45}, []),
        (
            {"columns": {"Battery Temp [°C]": 46}},
            {"max_battery_temperature_c": 45},
            ["battery-highest"],
        ),
    ],
)
def test_what_voids_a_trip(tmp_path, made, settings, fails):
    document = judged(log(tmp_path, **made), **settings)
    assert failed(document) == fails
    assert ("ube_wh" in document["results"]) is (fails != ["break-off"])


def test_a_hybrid_ends_in_balance(tmp_path):
    until_150_s = {"Voltage [V]": 600, "Current [A]": lambda t: np.where(t < 150, 120, 0)}
    path = log(tmp_path, columns=NO_PACKS | until_150_s | climbing(0))
    document = judged(path, method="1b", hybrid=True, battery_energy_wh=3000)
    assert (document["valid"], document["results"]["ended_by"]) == (True, "three-percent")
    assert document["results"]["ube_wh"] == pytest.approx(3000, abs=1)
    assert document["results"]["delta_km"] == pytest.approx(0.15, abs=0.002)


def test_a_hybrids_descent_is_passed_over_by_saying_where_the_final_part_begins(tmp_path):
    on_battery = {"Current [A]": lambda t: np.where((t < 100) | ((t >= 150) & (t < 200)), 120, 0)}
    path = log(tmp_path, columns=NO_PACKS | {"Voltage [V]": 600} | on_battery | climbing(0))
    hybrid = {"method": "1b", "hybrid": True, "battery_energy_wh": 3000}
    assert "final_from_s" in alert(judged(path, **hybrid), "driven-on")
    results = judged(path, **hybrid, final_from_s=160)["results"]
    assert results["ube_wh"] == pytest.approx(3000, abs=1)


def test_a_recharge_in_the_log_does_not_hide_that_the_trip_went_on(tmp_path):
    recharged = {"Pack1_Current [A]": lambda t: np.where(t < 316, 100, -1000)}
    assert "299 Wh more" in alert(judged(log(tmp_path, columns=recharged)), "driven-on")


def test_the_report_has_plots_of_what_the_log_holds(tmp_path):
    options = [word for pair in SETTINGS.items() for word in ("--set", "{}={}".format(*pair))]
    command("hd-ube", log(tmp_path), *options, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for title in ("Speed", "Power", "Energy", "State of charge"):
        assert f"{title}: trip.csv" in page
    assert "Altitude: trip.csv" not in page
