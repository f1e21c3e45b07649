import resource
import shutil
import subprocess
import sys

import pytest

from support import EVCELL, ROOT, evcell, evcell_json

RUN_ID = "20261220-064244-dc-discharge-23c434"
ROW_COUNT = 1066


@pytest.fixture
def data(tmp_path):
    return shutil.copytree(ROOT / "tests/stores/format-3", tmp_path / "data")


def assert_refused(done, *causes):
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    assert all(cause in done.stderr.splitlines()[-1] for cause in causes), done.stderr


def python(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_it_succeeds_whatever_the_verdict_and_goes_by_the_suffix(data, tmp_path):
    path = tmp_path / "RUN.PARQUET"
    said = evcell_json("export", "last", "-o", path, data=data)
    assert (said["run_id"], said["format"], said["rows"]) == (RUN_ID, "parquet", ROW_COUNT)
    assert path.read_bytes().startswith(b"PAR1")


def test_a_pipe_gets_the_table_and_standard_error_the_progress(data):
    done = evcell("export", RUN_ID, "--format", "csv", "-o", "-", data=data)
    assert len(done.stdout.splitlines()) == 1 + ROW_COUNT
    assert "100 %" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("../evcell.sqlite", "-o", "a.csv"), "no run"),
        (("last", "-o", "a.xlsx"), "--format"),
        (("last", "-o", "a", "--format", "mdf"), "did you mean 'mdf4'"),
        (("last", "-o", "nowhere/a.csv"), "nowhere/a.csv: No such file"),
        (("last", "-o", "data", "--format", "csv"), "Is a directory"),
        (("last", "-o", "data/evcell.sqlite-wal", "--format", "csv"), "part of the store"),
        (("last", "-o", "link.csv"), "part of the store"),
        (("last", "-o", "-", "--format", "csv", "--json"), "--json"),
        (("last", "-o", "-", "--format", "mdf4"), "pipe"),
    ],
)
def test_bad_requests_change_nothing(data, tmp_path, monkeypatch, arguments, cause):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.csv").symlink_to(data / "evcell.sqlite")
    before = files()
    assert_refused(evcell("export", *arguments, data=data), cause)
    assert files() == before


@pytest.mark.parametrize("format", ["csv", "parquet", "mdf4"])
def test_a_full_disk(data, format):
    done = evcell("export", "last", "--format", format, "-o", "/dev/full", data=data)
    assert_refused(done, "/dev/full: No space left on device")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "mf4"])
def test_a_write_that_fails_half_way_leaves_the_earlier_file(data, tmp_path, suffix):
    path = tmp_path / f"run.{suffix}"
    path.write_text("earlier")
    done = subprocess.run(
        [*EVCELL, "export", "last", "-o", path, "--data", data],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (33_000, 33_000)),
        capture_output=True,
        text=True,
    )
    assert_refused(done, "File too large")
    assert (path.read_text(), set(tmp_path.iterdir())) == ("earlier", {data, path})


def test_without_the_extra_csv_works_and_the_others_say_what_to_install(data, tmp_path):
    script = (
        "import sys; sys.modules.update(pyarrow=None, asammdf=None, pandas=None)\n"
        "from evcell.cli import main; main()"
    )
    command = "export", "last", "--data", data, "-o"
    assert python(script, *command, tmp_path / "a.csv").returncode == 0
    assert_refused(python(script, *command, tmp_path / "a.parquet"), "pyarrow", "[export]")
    assert_refused(python(script, *command, tmp_path / "a.mf4"), "asammdf", "[export]")


@pytest.mark.parametrize("first_use", ["import evcell_drivers.links.can_bus"])
def test_can_does_not_load_asammdf_but_leaves_it_importable(first_use):
    done = python(
        f"import importlib.util, pathlib, sys; {first_use}\n"
        "assert 'can' in sys.modules and 'asammdf' not in sys.modules\n"
        "assert importlib.util.find_spec('asammdf')"
    )
    assert done.returncode == 0, done.stderr
