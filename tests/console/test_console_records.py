"""Stored runs, schedules and exports, over HTTP."""

import csv
import io
import json
import os
import shutil
import tempfile

import pytest

from console.console_rig import console, in_a_loop, until
from support import ROOT, evcell_json

STORES = ROOT / "tests" / "stores"
MPS_PER_MPH = 0.44704


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A store of the oldest format, and a temporary folder of the test's own."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return shutil.copytree(STORES / "format-1", tmp_path / "data")


@pytest.fixture
def expected():
    return json.loads((STORES / "expected.json").read_text())["1"]


async def exported(browser, run_id, format):
    begun = await browser.ask("POST", f"/api/runs/{run_id}/exports", {"format": format})
    path = f"/api/exports/{begun.document['id']}"

    async def ended():
        status = await browser.get(path)
        return (status["ready"] or status["error"]) and status

    return await until(ended), path


@in_a_loop
async def test_stored_runs_are_read_and_the_store_is_left_as_it_was(data, expected):
    (first, facts), (second, _) = list(expected.items())[:2]
    async with console(data) as browser:
        listed = await browser.get("/api/runs?text=&verdict=&limit=")
        assert [run["run_id"] for run in listed] == list(expected)[::-1]
        tripped = [id for id in expected if expected[id]["outcome"] == "tripped"]
        assert [run["run_id"] for run in await browser.get("/api/runs?verdict=tripped")] == tripped
        run = await browser.get(f"/api/runs/{first}")
        assert (run["result"]["results"], bool(run["layout"]["plots"])) == (facts["results"], True)
        assert len(await browser.get(f"/api/runs/{first}/events")) == facts["events"]
        envelope = await browser.get(f"/api/runs/{first}/envelope?signals=cycler.power_w&points=5")
        peak_w = max(filter(None, envelope["signals"]["cycler.power_w"]["max"]))
        assert peak_w == pytest.approx(facts["results"]["rate_w"], rel=0.05)
        compared = await browser.get(f"/api/compare?a={first}&b={second}")
        assert [run["run_id"] for run in compared["runs"]] == [first, second]

        report = await browser.ask("GET", f"/api/runs/{first}/report")
        assert (report.content_type, first.encode() in report.body) == ("text/html", True)
        policy = report.headers["Content-Security-Policy"]
        assert ("default-src 'none'" in policy, "script" in policy) == (True, False)

        for name in ("none", "..%2F..%2Fdata", "%00", "%ff", "'%20OR%201--"):
            for path in ("", "/events", "/report", "/envelope?signals=a"):
                refusal = await browser.refusal("GET", f"/api/runs/{name}{path}")
                assert refusal == (404, "not-found"), name
        for path, named in (
            ("runs?limit=many", "limit"),
            ("runs?sinse=1", "since"),
            (f"compare?a={first}", "b: is required"),
            (f"runs/{first}/envelope?signals=none", "unknown signal"),
            (f"runs/{first}/envelope?signals=a&from_s=nan", "from_s"),
        ):
            response = await browser.ask("GET", f"/api/{path}")
            assert (response.status, named in response.document["error"]["message"]) == (400, True)
    assert os.listdir(data) == ["evcell.sqlite"]  # noqa: PTH208
    assert (data / "evcell.sqlite").read_bytes() == (STORES / "format-1/evcell.sqlite").read_bytes()


@in_a_loop
async def test_the_forms_and_the_band_of_the_drivers_aid(tmp_path):
    listed = evcell_json("sequences", data=None)
    async with console(tmp_path) as browser:
        assert await browser.get("/api/runs") == []
        sequences = await browser.get("/api/sequences")
        units = {
            key: field.pop("unit")
            for sequence in sequences
            for key, field in sequence["params"]["properties"].items()
        }
        assert sequences == listed
        assert (units["test_weight_lb"], units["b_lbf_per_mph"]) == ("lb", "lbf/mph")

        udds = await browser.get("/api/schedules/udds")
        # The UDDS has 3.0, 5.9 and 8.6 mph at 21, 22 and 23 s. 40 CFR 1066.425(b) allows 2 mph
        # beyond the highest and the lowest point within a second.
        at_22_s = [udds[key][22] / MPS_PER_MPH for key in ("lower_mps", "speeds_mps", "upper_mps")]
        assert at_22_s == pytest.approx([1.0, 5.9, 10.6], abs=1e-4)
        assert len(udds["upper_mps"]) == 1370
        for name in ("none", "..%2Fschedules%2Fudds"):
            assert await browser.refusal("GET", f"/api/schedules/{name}") == (404, "not-found")


@in_a_loop
async def test_an_export_is_downloaded_whole_and_leaves_no_file(data, expected, tmp_path):
    run_id, facts = next(iter(expected.items()))
    async with console(data) as browser:
        refusal = await browser.refusal("POST", f"/api/runs/{run_id}/exports", {"format": "doc"})
        assert refusal == (400, "bad-request")
        status, path = await exported(browser, run_id, "csv")
        assert (status["error"], status["done"] == status["total"] > 0) == (None, True)
        file = await browser.ask("GET", f"{path}/file")
        assert file.content_disposition.filename == f"{run_id}.csv"
        assert len(list(csv.DictReader(io.StringIO(file.body.decode())))) == facts["rows"]
        assert not any((tmp_path / "tmp").iterdir())

        order = "POST", f"/api/runs/{run_id}/exports", {"format": "csv"}
        assert [(await browser.ask(*order)).status for _ in range(4)] == [200] * 4
        assert await browser.refusal("GET", path) == (404, "not-found")  # it has made way


@pytest.mark.parametrize(("format", "magic"), [("parquet", b"PAR1"), ("mdf4", b"MDF     4.10")])
@in_a_loop
async def test_the_binary_formats_arrive_too(data, format, magic):
    async with console(data) as browser:
        status, path = await exported(browser, "last", format)
        assert status["error"] is None
        assert (await browser.ask("GET", f"{path}/file")).body.startswith(magic)
