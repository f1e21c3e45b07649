"""The parameter that sequences and analyses of every standard have in common."""

from pydantic import Field

from evcell_drivers.inputs import Model


class Identified(Model):
    vehicle_id: str = Field(default="", max_length=200, description="Kept with the record")
