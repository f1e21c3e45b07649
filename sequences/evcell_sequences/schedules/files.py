"""A schedule from a user's file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from evcell_drivers.inputs import InputError
from evcell_drivers.tables import Column, Options, WholeTable, read_table
from evcell_sequences.schedules.own import FASTEST_MPH, LONGEST_S, OwnSchedule

COLUMNS = (
    Column("time", "s", ("test time", "elapsed time", "cyc", "t"), required=False, kind="time"),
    Column("speed", "mph", ("target speed", "velocity", "cyc", "v")),
)
MAX_ROWS = 100 * LONGEST_S + 1
MAX_BYTES = 64 << 20

_GRADE = Column("grade", aliases=("gradient", "slope"), required=False, blanks=True)
_DECIMALS = 3  # of a mph, so that the longest schedule still fits in a command
_SAME_S = 1e-3


def read_schedule(
    path: Path,
    options: Options | None = None,
    *,
    notes: list[str] | None = None,
    name: str | None = None,
) -> OwnSchedule:
    """Whatever was assumed or changed on the way is added to `notes`.

    `name` stands for the path, where that is not what the user knows the file by.
    """
    columns = (*COLUMNS, _GRADE)
    table = read_table(path, columns, options, name=name, max_rows=MAX_ROWS, max_bytes=MAX_BYTES)
    said = list(table.notes)
    if "grade" in table and np.nan_to_num(table["grade"]).any():
        said.append(f"{table.name}: its grade is not used, since a schedule is driven on the level")
    times_s, speeds_mph = _times_s(table, options or Options(), said), table["speed"]
    if (wrong := np.flatnonzero((speeds_mph < 0) | (speeds_mph > FASTEST_MPH))).size:
        raise InputError(
            f"{table.place(table.lines[wrong[0]])}: the speed, {speeds_mph[wrong[0]]:g} mph, "
            f"is not from 0 to {FASTEST_MPH} mph"
        )
    seconds = np.arange(int(times_s[-1] + _SAME_S) + 1)
    if len(seconds) != len(times_s) or np.abs(times_s - seconds).max() > _SAME_S:
        steps_s = np.diff(times_s)
        said.append(
            f"{table.name}: is not at 1 Hz (its steps are from {steps_s.min():.6g} to "
            f"{steps_s.max():.6g} s), so the speed is interpolated at each whole second"
        )
        speeds_mph = np.interp(seconds, times_s, speeds_mph)
    if notes is not None:
        notes += said
    stem = "".join(filter(str.isprintable, Path(name or path).stem))[:200] or "schedule"
    return OwnSchedule(name=stem, speeds_mph=tuple(speeds_mph.round(_DECIMALS).tolist()))


def _times_s(table: WholeTable, options: Options, notes: list[str]) -> NDArray[np.float64]:
    """From 0."""
    if "time" in table:
        times_s = table["time"]
    elif len(table.headers) == 1 or options.columns.get("time", "").lower() == "none":
        notes.append(f"{table.name}: has no times, so its rows are taken as one a second")
        times_s = np.arange(len(table), dtype=np.float64)
    else:
        raise InputError(
            f"{table.name}: no column is named for the time. Choose as in --map 'time=1[s]', "
            "or give --map time=none if there is a row for each second"
        )
    if (wrong := np.flatnonzero(times_s[1:] <= times_s[:-1])).size:
        before_s, after_s = times_s[wrong[0] : wrong[0] + 2]
        raise InputError(
            f"{table.place(table.lines[wrong[0] + 1])}: the time does not advance, "
            f"from {before_s:g} s to {after_s:g} s"
        )
    duration_s = float(times_s[-1]) - float(times_s[0])
    if not 1 <= duration_s + _SAME_S < LONGEST_S + 1:
        raise InputError(
            f"{table.name}: lasts {duration_s:g} s, and a schedule may last from 1 to {LONGEST_S} s"
        )
    if times_s[0]:
        notes.append(f"{table.name}: starts at {times_s[0]:g} s, which becomes 0 s")
    return np.asarray(times_s - times_s[0])
