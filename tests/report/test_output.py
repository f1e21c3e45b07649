"""`evcell report`, and what a browser prints of its file."""

import resource
import shutil
import subprocess

import pytest
from playwright.sync_api import sync_playwright

from evcell.store import Reader
from made_runs import store_run, tamper
from programs import program
from reports import Page, page_of
from support import EVCELL, ROOT, evcell, evcell_json


@pytest.fixture
def data(tmp_path):
    """Its last run has tripped."""
    return shutil.copytree(ROOT / "tests" / "stores" / "format-3", tmp_path / "data")


def test_the_command_exits_by_its_own_success(tmp_path, data):
    file, result = tmp_path / "report.html", evcell_json("show", "last", data=data)
    assert evcell_json("report", "last", "-o", file, data=data) == {
        "run_id": result["run_id"],
        "file": str(file),
        "valid": False,
        "verified": True,
        "seal": result["seal"],
        "marks": ["SIMULATED", "INVALID"],
    }
    assert Page(file.read_text("utf-8")).text("seal") == result["seal"]
    tamper(data, "DELETE FROM sample_blocks")
    done = evcell("report", "last", "-o", "-", data=data)
    assert (done.returncode, Page(done.stdout).verdict) == (0, "DO NOT USE")
    assert "RECORD ALTERED" in done.stderr


@pytest.mark.parametrize(
    ("run", "name", "words"),
    [
        ("last", "data/evcell.sqlite", "is part of the store"),
        ("last", "data/evcell.sqlite-wal", "is part of the store"),
        ("last", "link.html", "is part of the store"),
        ("last", "absent/report.html", "No such file or directory"),
        ("last", "data", "Is a directory"),
        ("../other", "old.html", "no run"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(tmp_path, data, run, name, words):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    (tmp_path / "link.html").symlink_to(data / "evcell.sqlite")
    (tmp_path / "old.html").write_text("An earlier report")
    before = files()
    done = evcell("report", run, "-o", tmp_path / name, data=data)
    assert (done.returncode, files()) == (2, before)
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_a_result_that_cannot_be_read_is_refused(tmp_path, data):
    tamper(data, "UPDATE runs SET result = '{'")
    done = evcell("report", "last", "-o", tmp_path / "report.html", data=data)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [data])
    assert "is damaged" in done.stderr


def test_a_write_that_fails_halfway_leaves_the_earlier_report(tmp_path, data):
    file = tmp_path / "report.html"
    file.write_text("An earlier report")
    done = subprocess.run(
        [*EVCELL, "report", "last", "-o", file, "--data", data],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (33_000, 33_000)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, file.read_text()) == (2, "An earlier report")
    assert f"{file}: File too large" in done.stderr
    assert set(tmp_path.iterdir()) == {data, file}


@pytest.fixture
def printed(tmp_path):
    """Give the text of each page that Chromium prints."""
    chromium, pdftotext = program("chromium"), program("pdftotext")

    def print_pages(html, paper):
        tab = browser.new_page()
        tab.set_content(html)
        tab.pdf(path=tmp_path / "report.pdf", format=paper)
        command = [pdftotext, "-layout", tmp_path / "report.pdf", "-"]
        return subprocess.check_output(command, encoding="utf-8").split("\f")[:-1]

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield print_pages
        browser.close()


def test_every_printed_page_is_marked(tmp_path, data, printed):
    with Reader(data) as store:
        valid, tripped = store.run_ids()
    # One table that fills many pages, and one word that fills a page by itself.
    results = {"rows": [{"number": n} for n in range(200)], "word": "x" * 9000}
    store_run(tmp_path / "long", "run-1", results=results, simulated=False, valid=False)
    reports = [
        (valid, page_of(data, valid), {"SIMULATED"}),
        (tripped, page_of(data, tripped), {"SIMULATED", "INVALID"}),
        ("run-1", page_of(tmp_path / "long"), {"INVALID"}),
    ]
    tamper(data, "DELETE FROM frame_blocks")
    reports.append((valid, page_of(data, valid), {"SIMULATED", "RECORD", "ALTERED"}))
    for paper, chosen in (("Letter", reports[:3]), ("A4", reports[1:])):
        for run_id, report, marks in chosen:
            pages = printed(report.html, paper)
            assert len(pages) >= 5
            for number, page in enumerate(pages, 1):
                top = page.split()[: 3 + len(marks)]
                assert set(top) == {"Test", "report", run_id, *marks}, (paper, number)
                assert f"Page {number} of {len(pages)}" in page
            assert report.text("seal") in pages[-1]
            assert "Approved by" in pages[-1]
