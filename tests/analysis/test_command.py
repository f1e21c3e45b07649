import re
import subprocess

import pytest

from analyses import analyze, command, refusal, write
from evcell import export
from evcell.analysis import KINDS
from evcell.config import Rates
from evcell.store import Reader
from evcell_drivers.inputs import InputError
from reports import Page, number
from support import EVCELL, ROAD_LOAD, ROOT, alert_codes, car, play, table_rows
from terminal import Terminal

HEADER = "time_s,voltage_v,current_a,speed_mph,phase"
MARKUP = "<b>[red]"
SHORT_DRIVE_MPH = [0, 0, *range(0, 60, 3), *[60] * 40, *range(60, 0, -3), 0, 0, 0]


@pytest.fixture
def log(tmp_path):
    times_s = [*range(-100, 3000), *range(4000, 6000)]
    rows = [(t, 360, 200 if t == 1234 else 10, 36, MARKUP) for t in times_s]
    return write(tmp_path / "log.csv", HEADER, rows)


def test_the_report_shows_results_files_and_what_was_not_checked(tmp_path, log):
    document = analyze("energy", log, "--report", tmp_path / "report.html", vehicle_id=MARKUP)
    page = Page((tmp_path / "report.html").read_text())
    assert (page.verdict, page.marks) == ("INVALID", ["INVALID"])
    assert number(page.results["dc_wh"]) == pytest.approx(5098 + 19)
    assert page.terms("identity")["Vehicle"] == page.rows("Phases")[0][0] == MARKUP
    assert document["files"][0]["sha256"] in page.text("files")
    assert "calibration" in page.text("not-checked")
    assert "a gap of 1,001.0 s" in page.text("alerts")
    before, after = page.curve("Power: log.csv", "power_w")
    assert max(before, key=lambda point: point[1]) == pytest.approx((1234, 72), rel=0.01)
    assert min(after)[0] == pytest.approx(4000, abs=20)


def test_a_report_never_replaces_an_input(log):
    assert "one of the inputs" in refusal("energy", log, "-o", log)
    assert log.read_text().startswith(HEADER)


def test_the_text_has_the_figures_and_the_verdict(log):
    said = command("energy", log).stdout
    assert all(words in said for words in ("5,117.0 Wh", MARKUP, "NOT CHECKED", "INVALID: energy"))


def test_settings_may_come_from_a_file(tmp_path, log):
    params = tmp_path / "params.toml"
    params.write_text("gap_s = 2000\n")
    assert analyze("energy", log, "--params", params)["valid"]
    params.write_text("gap_s = -1\n")
    assert "params.toml: params.gap_s" in refusal("energy", log, "--params", params)


def test_slips_get_a_suggestion(log):
    assert "did you mean 'energy'" in refusal("enrgy", log)
    assert "did you mean 'discharge'" in refusal("energy", log, dischage="negative")
    assert "did you mean 'current'" in refusal("energy", log, "--map", "curent=2")
    assert "No such file" in refusal("energy", log.with_name("other.csv"))


def test_a_bare_kind_lists_its_columns_and_settings():
    done = subprocess.run(
        [*EVCELL, "analyze", "trace"], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (2, "evcell: FILE: is required\n")
    assert all(word in done.stdout for word in ("target", "schedule", "start_s"))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_in_the_help_and_the_manual(kind):
    assert kind in "".join(command("--help").stdout.split())
    rows = table_rows(ROOT / "docs/analyze.md", "Kind")
    assert any(f"`{kind}`" in row["Kind"] for row in rows)
    required = ("--set", "method=1a", "--set", "final_speed_kmh=60") if kind == "hd-ube" else ()
    with pytest.raises(InputError, match="FILE"):
        command(kind, "--set", "vehicle_id=none given", *required)


def test_a_terminal_gets_a_progress_bar(log):
    with Terminal("analyze", "energy", log) as terminal:
        terminal.process.wait(60)
    assert re.search(r"log\.csv \S*━+.*100%", terminal.written)


def test_an_exported_drive_gives_the_figures_of_its_live_run(tmp_path):
    # At a real cell's rates: the 2 Hz of virtual time are too few to integrate the power.
    def real_rates(virtual):
        virtual.cell.set_rates(Rates())

    own = write(tmp_path / "own.csv", "time_s,speed_mph", enumerate(SHORT_DRIVE_MPH))
    params = {"schedule": {"name": "short", "speeds_mph": SHORT_DRIVE_MPH}}
    live = play(tmp_path, "drive-schedule", car(20), params, prepare=real_rates).result
    with Reader(tmp_path) as store, (tmp_path / "run.csv").open("wb") as file:
        export.write(store, live["run_id"], "csv", file, lambda done, total: None)
    (phase,), (ratings,) = live["results"]["phases"], live["results"]["j2951"]

    maps = [
        "voltage=analyzer.battery_voltage_v",
        "current=analyzer.battery_current_a",
        "phase=state",
    ]
    speed = ("--map", "speed=dyno.speed_mps")
    document = analyze("energy", file.name, *speed, *(f"--map={each}" for each in maps), gap_s=60)
    row = next(row for row in document["results"]["phases"] if row["phase"] == "phase")
    assert row["distance_mi"] == pytest.approx(phase["distance_mi"], abs=0.001)
    assert [row["dc_wh"], row["dc_ah"]] == pytest.approx(
        [phase["dc_wh"], phase["dc_ah"]], rel=0.005
    )
    assert "simulated" in alert_codes(document)

    settings = ROAD_LOAD | {"schedule": own, "start_s": phase["start_s"]}
    traced = analyze("trace", file.name, *speed, "-o", tmp_path / "trace.html", **settings)
    assert traced["valid"]
    assert len(traced["results"]["excursions"]) == len(phase["excursions"])
    assert traced["results"]["j2951"][0] == pytest.approx(ratings | {"phase": "OWN"}, abs=0.05)
    assert Page((tmp_path / "trace.html").read_text()).marks == ["SIMULATED"]
