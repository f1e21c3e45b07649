import json
import subprocess
import sys
import zipfile

import pytest

from support import ROOT

pytestmark = pytest.mark.install


def built_wheel(folder):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


def git_url(folder):
    return f"git+{ROOT.as_uri()}"


def test_the_wheel_carries_every_file_of_the_console_and_the_report(tmp_path):
    listing = ["git", "ls-files", "evcell/console", "evcell/report"]
    files = subprocess.check_output(listing, cwd=ROOT / "daemon", text=True).split()
    assert "evcell/console/static/index.html" in files
    with zipfile.ZipFile(built_wheel(tmp_path)) as wheel:
        assert set(files) <= set(wheel.namelist())


@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_an_installed_evcell_runs_the_demo_from_another_directory(tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", source(tmp_path)], check=True)
    demo = [programs / "evcell", "demo", "--json", "--data", "data"]
    done = subprocess.run(demo, cwd=tmp_path, check=True, stdout=subprocess.PIPE)
    assert json.loads(done.stdout)["valid"]
