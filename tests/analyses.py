"""Running `evcell analyze` in this process, on files that a test writes."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from evcell.cli import app
from evcell_drivers.inputs import InputError
from evcell_sequences.schedules import schedule

MPH = 0.44704


def command(*arguments):
    return CliRunner().invoke(app, ["analyze", *map(str, arguments)], catch_exceptions=False)


def analyze(*arguments, **settings):
    options = [word for pair in settings.items() for word in ("--set", "{}={}".format(*pair))]
    done = command(*arguments, *options, "--json")
    document = json.loads(done.stdout, parse_constant=pytest.fail)
    assert done.exit_code == (0 if document["valid"] else 1)
    return document


def refusal(*arguments, **settings):
    with pytest.raises(InputError) as caught:
        analyze(*arguments, **settings)
    return str(caught.value)


def report(folder, *arguments):
    command(*arguments, "--report", folder / "report.html")
    return (folder / "report.html").read_text()


def alert(document, code):
    return next(each["message"] for each in document["alerts"] if each["code"] == code)


def write(path, header, rows):
    """None is an empty cell."""
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    path.write_text("\n".join([header, *lines]) + "\n")
    return path


def schedule_mph(name, times_s):
    speeds_mph = np.array(schedule(name).speeds_mps) / MPH
    return np.interp(times_s, range(len(speeds_mph)), speeds_mph)
