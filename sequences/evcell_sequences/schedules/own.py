"""A user's own schedule, as a parameter. It travels whole, so the record of a run holds it."""

from functools import cached_property
from typing import Annotated, Any

from pydantic import Field

from evcell_drivers.inputs import Model
from evcell_sequences.schedules import Schedule
from evcell_sequences.units import MPS_PER_MPH

LONGEST_S = 7200  # what fits in one MQTT command

# In a parameter's JSON schema, it tells a client that it may fill this one from a file.
FROM_FILE: dict[str, Any] = {"file": "schedule"}


class OwnSchedule(Model):
    name: str = Field(min_length=1, max_length=200)
    speeds_mph: tuple[Annotated[float, Field(ge=0, le=250)], ...] = Field(
        min_length=2, max_length=LONGEST_S + 1, description="One each second, from 0 s"
    )

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule("own", tuple(mph * MPS_PER_MPH for mph in self.speeds_mph))
