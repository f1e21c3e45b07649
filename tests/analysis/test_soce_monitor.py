"""Part A of the GTR. The limits are worked out by hand from its Table 1."""

import pytest

from analyses import alert, analyze, command, refusal, report, write
from evcell_sequences.gtr.rounding import rounded, significant
from made_runs import store_run, tamper

HEADER = "soce_read_percent,ube_measured_wh,ube_certified_wh"


@pytest.fixture
def family(tmp_path):
    """Each monitor reads 90 %, and so many points too high."""

    def table(*differences):
        rows = [(90, round(3000 * (90 - each), 6), 300_000) for each in differences]
        return write(tmp_path / "family.csv", HEADER, rows)

    return table


def decided(*arguments):
    results = analyze("soce-monitor", *arguments)["results"]
    return results["decision"], results["tests"]


@pytest.mark.parametrize(
    ("value", "places", "expected"),
    [(1.2344, 3, 1.234), (1.2346, 3, 1.235), (2.5, 0, 3), (1.005, 2, 1.01), (70.4999, 0, 70)],
)
def test_rounding_is_half_up_in_decimal(value, places, expected):
    assert rounded(value, places) == expected


def test_significant_figures():
    assert [significant(x, 3) for x in (312_500, 312_499, 99.95)] == [313_000, 312_000, 100]


@pytest.mark.parametrize(
    ("mean", "decision"),
    [(2.876, "pass"), (2.877, "continue"), (6.248, "continue"), (6.249, "fail"), (-8, "pass")],
)
def test_both_sides_of_each_limit_at_three_tests(family, mean, decision):
    # With s = 1 they are 5 - (1.686 + 0.438) and 5 + (1.686 - 0.438).
    differences = (mean - 1, mean, mean + 1)
    assert decided(family(*differences)) == (decision, 3)


@pytest.mark.parametrize(("difference", "decision"), [(5, "pass"), (5.001, "fail")])
def test_without_scatter_the_limit_is_five(family, difference, decision):
    assert decided(family(*[difference] * 3)) == (decision, 3)


@pytest.mark.parametrize(("last", "decision"), [(5, "pass"), (5.01, "fail")])
def test_the_sixteenth_test_always_decides(family, last, decision):
    results = analyze("soce-monitor", family(2, 8, *[5] * 13, last, 0))["results"]
    assert (results["decision"], results["tests"]) == (decision, 16)
    # Table 1's tP1 + tP2 and tF1 - tF2, from 3 tests to 15.
    below = [2124, 1550, 1251, 1043, 879, 742, 624, 518, 422, 331, 245, 161, 78]
    above = [1248, 739, 515, 385, 296, 232, 182, 142, 108, 80, 56, 35, 17]
    for step, low, high in zip(results["steps"][:-1], below, above, strict=True):
        deviation = (18 / (step["tests"] - 1)) ** 0.5
        assert step["pass_limit_points"] == pytest.approx(5 - low / 1000 * deviation)
        assert step["fail_limit_points"] == pytest.approx(5 + high / 1000 * deviation)


def test_the_first_decision_is_final(family):
    document = analyze("soce-monitor", family(1, 1, 1, 30, 30, 30))
    assert (document["valid"], document["results"]["tests"]) == (True, 3)
    assert "line 5, line 6, line 7" in alert(document, "after-decision")


@pytest.mark.parametrize("differences", [(0, 0), (2, 5, 8)])
def test_continue_exits_1_and_is_not_called_invalid(family, differences):
    done = command("soce-monitor", family(*differences))
    assert done.exit_code == 1
    assert "CONTINUE: soce-monitor" in done.stdout


def test_what_is_rounded_and_what_is_capped(tmp_path):
    header = "VIN,SOCE [%],UBE measured [kWh],UBE certified [kWh]"
    rows = [("a", 88.5, 250.1234, 312.5), ("b", 100.6, 320, 300), ("a", 88.49, 240, 300)]
    document = analyze("soce-monitor", write(tmp_path / "a.csv", header, rows))
    differences = [each["difference_points"] for each in document["results"]["vehicles"]]
    assert differences == pytest.approx([89 - 25012.34 / 313, 0, 8])
    assert alert(document, "certified-rounded").endswith(": a.")
    assert alert(document, "vehicle-repeated").endswith(": a.")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((255, 9e4, 1e5), "line 2: soce_read_percent comes to 255"),
        ((0.9, 9e4, 1e5), "fractions"),
        ((90, 90, 1e5), "check the units"),
        ((90, 9e4, 0), "line 2: ube_certified_wh"),
    ],
)
def test_values_that_cannot_be_right(tmp_path, row, cause):
    assert cause in refusal("soce-monitor", write(tmp_path / "a.csv", HEADER, [row]))


@pytest.mark.parametrize(
    ("kind", "settings", "text"),
    [
        ("soce-monitor", {}, "VIN,a,b\nSOCE [%],90,91\nUBE measured [Wh],9000,9100\n"),
        ("coastdown", {"mass_kg": 300}, "Run 1\nTime:,0.0,0.2,0.4\nSpeed:,62.03,61.53,60.91\n"),
    ],
)
def test_a_table_that_lies_sideways_is_told_so(tmp_path, kind, settings, text):
    (path := tmp_path / "a.csv").write_text(text)
    assert "line 2: the table lies sideways" in refusal(kind, path, **settings)


@pytest.mark.parametrize(("names", "code"), [("aab", "too-few-vehicles"), ("abc", "completed")])
def test_it_takes_three_different_vehicles(tmp_path, names, code):
    path = write(tmp_path / "a.csv", f"vin,{HEADER}", [(name, 90, 9e4, 1e5) for name in names])
    document = analyze("soce-monitor", path)
    assert (document["reason"]["code"], document["valid"]) == (code, code == "completed")
    assert ("PASS: soce-monitor" in command("soce-monitor", path).stdout) == document["valid"]


def test_the_report_has_the_decision_and_a_plot_and_text_stays_text(tmp_path):
    rows = [(f"<b>{n}", 99, 9e4, 1e5) for n in range(3)]
    page = report(tmp_path, "soce-monitor", write(tmp_path / "a.csv", f"vin,{HEADER}", rows))
    assert "<strong>FAIL</strong>" in page
    assert 'aria-label="SOCE read less SOCE measured"' in page
    assert "&lt;b&gt;" in page
    assert "INVALID" not in page


@pytest.fixture
def data(tmp_path):
    for day, read in enumerate((91, 60, 91, 91, 99), 1):
        results = {"soce_read_percent": read, "ube_wh": 9e4, "ube_certified_wh": 1e5}
        started = f"2026-01-0{day}T00:00:00.000+00:00"
        fields = {"sequence": "hd-ube", "results": results, "valid": day != 2}
        store_run(tmp_path, f"r{day}", started_utc=started, **fields)
    store_run(tmp_path, "other")
    store_run(tmp_path, "unread", sequence="hd-ube", results={"ube_wh": 9e4})
    store_run(tmp_path, "new", sequence="hd-ube", results={"purpose": "certification"})
    return "--data", tmp_path


def test_stored_runs_count_in_the_order_tested_and_only_if_valid(data):
    document = analyze("soce-monitor", "r5", "r4", "r3", "r2", "r1", *data)
    results = document["results"]
    assert (results["decision"], results["tests"], results["mean_points"]) == ("pass", 3, 1)
    assert results["run_ids"] == ["r1", "r3", "r4", "r5"]
    assert alert(document, "run-left-out").startswith("r2 ")
    assert "5 of 5" in alert(document, "simulated")
    assert "SIMULATED" in report(data[1], "soce-monitor", "r1", "r3", *data)
    assert decided("r2", *data) == ("continue", 0)


def test_runs_that_are_refused(data):
    assert "twice" in refusal("soce-monitor", "r1", "r1", *data)
    assert "not of hd-ube" in refusal("soce-monitor", "other", *data)
    assert "no soce_read_percent" in refusal("soce-monitor", "unread", *data)
    assert "set the certified UBE" in refusal("soce-monitor", "new", *data)
    assert "no run 'r9'" in refusal("soce-monitor", "r9", *data)
    assert "evcell.sqlite" in refusal("soce-monitor", "r1", *data, "-o", data[1] / "evcell.sqlite")
    tamper(data[1], "UPDATE runs SET result = replace(result, '90000', '95000')")
    assert "fails verification" in refusal("soce-monitor", "r1", *data)
