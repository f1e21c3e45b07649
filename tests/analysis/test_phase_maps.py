import pytest

from analyses import analyze, refusal, write
from support import failed_checks, shared_data

LOG, MAP = "time_s,voltage_v,current_a,speed_mph,phase", "phase,log,log_phase_numbers"
# Number, seconds, miles and Wh.
UDDS, HFEDS = (1370, 7.45, 1490), (770, 10.26, 2565)
FIRST = [(0, 60, 0, 6), (1, *UDDS), (0, 20, 0, 2), (2, *HFEDS), (0, 600, 0, 30), (3, *UDDS)]
SECOND = [(1, 6000, 110, 33_000), (2, *UDDS), (3, *HFEDS), (4, *UDDS), (5, 1100, 19.7, 5910)]
ENTRIES = [
    ("UDDS 1", "a.csv", 1),
    ("HWY 1", "a.csv", 2),
    ("UDDS 2", "a.csv", 3),
    ("CSCm", "b.csv", 1),
    ("UDDS 3", "b.csv", 2),
    ("HWY 2", "b.csv", 3),
    ("UDDS 4", "b.csv", 4),
    ("CSCe", "b.csv", 5),
]


def log(path, stretches):
    """Each stretch has a row at both of its ends, so its totals are exact."""
    rows, start_s = [], 0
    for phase, seconds, miles, wh in stretches:
        signals = 360, wh * 10 / seconds, miles * 3600 / seconds, phase
        rows += [(start_s + t, *signals) for t in range(0, seconds + 1, 10)]
        start_s += seconds
    return write(path, LOG, rows)


@pytest.fixture
def logs(tmp_path):
    return log(tmp_path / "a.csv", FIRST), log(tmp_path / "b.csv", SECOND)


@pytest.fixture
def mapped(tmp_path, logs):
    return lambda entries=ENTRIES: write(tmp_path / "map.csv", MAP, entries)


def test_the_map_and_its_logs_may_be_given_in_any_way(logs, mapped):
    alone = analyze("mct", mapped())
    assert alone["valid"]
    assert alone["results"]["highway_range_mi"] == pytest.approx(50_032 / 250)
    assert analyze("mct", logs[1], mapped(), logs[0])["results"] == alone["results"]
    assert analyze("mct", *logs, phase_map=mapped())["results"] == alone["results"]
    assert "phase_map=FILE" in refusal("mct", *logs)


@pytest.mark.parametrize(("rules", "ube_wh"), [("j1634-2021", 50_032), ("40-cfr-600", 50_002)])
def test_a_pause_always_counts_a_soak_by_the_rules_and_the_lead_in_never(mapped, rules, ube_wh):
    results = analyze("mct", mapped(), rules=rules)["results"]
    assert (results["ube_wh"], results["left_out_wh"]) == pytest.approx((ube_wh, 6))
    assert [row["kind"] for row in results["phases"][:4]] == ["phase", "pause", "phase", "soak"]


def test_a_map_may_be_typed_with_spaces(tmp_path, logs):
    rows = [(name, f" {file}", f" {number} {number}") for name, file, number in ENTRIES]
    assert analyze("mct", write(tmp_path / "map.csv", MAP.replace(",", ", "), rows))["valid"]


def test_a_map_that_cannot_be_read_is_blamed_and_not_its_logs(tmp_path, logs):
    broken = write(tmp_path / "map.csv", "phase,log,which", ENTRIES)
    assert "map.csv: no column is named for the log_phases" in refusal("mct", *logs, broken)


def test_driving_that_the_map_does_not_name_fails(logs, mapped):
    log(logs[0], [*FIRST, (9, 600, 8, 2000)])
    document = analyze("mct", mapped())
    assert failed_checks(document) == {"unmapped-driving"}
    assert "a.csv: phase '9'" in document["reason"]["message"]
    for name, ube_wh in (("OTHER", 52_032), ("IGNORE", 50_032)):
        document = analyze("mct", mapped([*ENTRIES, (name, "a.csv", 9)]))
        assert document["valid"]
        assert document["results"]["ube_wh"] == pytest.approx(ube_wh)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (("CSCe", "b.csv", "5 6"), "line 9: b.csv has no phase '6'"),
        (("CSCe", "b.csv", "4-5"), "line 9: phase 4 of b.csv is already part of UDDS4"),
        (("CSCe", "c.csv", 5), "line 9: the log 'c.csv' is neither given nor beside the map"),
    ],
)
def test_a_wrong_map_is_refused_with_its_line(mapped, last, words):
    assert words in refusal("mct", mapped([*ENTRIES[:-1], last]))


def test_an_smct_may_have_a_cyclers_log_without_speeds(tmp_path):
    names = "UDDS", "UDDS", "HWY", "US06", "HWY", "UDDS", "UDDS"
    totals = {"UDDS": UDDS, "HWY": HFEDS, "US06": (600, 8, 2410)}
    log(tmp_path / "a.csv", [(number, *totals[name]) for number, name in enumerate(names)])
    write(
        tmp_path / "b.csv", "time_h,voltage_v,current_a,phase", [(0, 365, 10, 1), (10, 365, 10, 1)]
    )
    entries = [*((name, "a.csv", n) for n, name in enumerate(names)), ("DISCHARGE", "b.csv", 1)]
    results = analyze("smct", write(tmp_path / "map.csv", MAP, entries))["results"]
    assert (results["ube_wh"], results["city_range_mi"]) == pytest.approx((50_000, 250))
    assert results["y_actual_h"] == pytest.approx(10 + (4 * 1370 + 2 * 770 + 600) / 3600)


def test_the_recharge_may_come_from_a_counter_or_from_power(tmp_path, mapped):
    hours = range(11)
    meter = tmp_path / "ac.csv"
    write(meter, "time_h,energy_kwh", [(h, 100 + 6 * h) for h in hours])
    assert analyze("mct", meter, mapped())["results"]["recharge_ac_wh"] == pytest.approx(60_000)
    assert "give it or recharge_ac_wh" in refusal("mct", meter, mapped(), recharge_ac_wh=60_000)
    write(meter, "time_h,energy_kwh", [(h, 6 * h % 50) for h in hours])
    assert "line 11: the AC energy counter falls" in refusal("mct", meter, mapped())
    write(meter, "time_h,power_kw", [(h, 6) for h in hours])
    document = analyze("mct", mapped(), recharge_log=meter)
    assert document["valid"]
    assert document["results"]["recharge_ac_wh"] == pytest.approx(60_000)
    write(meter, "time_h,power_kw", [(h, 6) for h in (*hours, 20, 21)])
    assert failed_checks(analyze("mct", mapped(), meter)) == {"recharge-log-complete"}


def test_the_spark_evs_range_follows_from_argonnes_logs():
    document = analyze("mct", *shared_data("dyno-logs").iterdir())
    results = document["results"]
    assert document["valid"]
    # The four files' own integrals, less the 3 Wh before the first phase.
    ube_wh = 6327.7 + 4078.4 + 4300.0 + 2598.8 - 3.0
    assert results["ube_wh"] == pytest.approx(ube_wh, abs=0.2)
    first = 1297.5 / ube_wh
    later = 1236.8 / 7.47 + 1237.1 / 7.49 + 1230.5 / 7.49
    city_wh_per_mi = first * 1297.5 / 7.46 + (1 - first) / 3 * later
    assert results["city_range_mi"] == pytest.approx(ube_wh / city_wh_per_mi, abs=0.1)
    highway_wh_per_mi = (1832.3 / 10.24 + 1825.8 / 10.27) / 2
    assert results["highway_range_mi"] == pytest.approx(ube_wh / highway_wh_per_mi, abs=0.1)
    assert results["recharge_ac_wh"] == pytest.approx(20_586, rel=0.003)
