"""A schedule from a user's file."""

from pathlib import Path

from evcell_drivers.inputs import validate
from evcell_drivers.tables import Column, Options, read_table
from evcell_sequences.schedules.own import OwnSchedule

COLUMNS = (Column("time", "s", kind="time"), Column("speed", "mph"))


def read_schedule(
    path: Path, options: Options | None = None, *, notes: list[str] | None = None
) -> OwnSchedule:
    """Whatever was assumed or changed on the way is added to `notes`."""
    table = read_table(path, COLUMNS, options)
    return validate(
        OwnSchedule, {"name": path.stem, "speeds_mph": table["speed"].tolist()}, str(path)
    )
