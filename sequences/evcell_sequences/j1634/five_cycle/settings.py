"""What the five-cycle arithmetic needs besides the bags."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from evcell_drivers.inputs import Model
from evcell_sequences.j1634.five_cycle.equations import Coefficients

Energy = Annotated[float, Field(ge=1, le=5e6)]
Consumption = Annotated[float, Field(ge=1, le=1e4)]


def from_json(value: Any) -> Any:
    """`--set` gives text."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        raise ValueError("should be a table in a parameter file, or else JSON") from None


class Declared(Model):
    """Known before the tests, so a live run and an analysis both take it."""

    ube_wh: Energy | None = Field(None, description="The UBE of the reference test at 20 to 30 °C")
    recharge_ac_wh: Energy | None = Field(None, description="Its full recharge energy")
    city_dc_wh_per_mi: Consumption | None = Field(None, description="Its city consumption")
    highway_dc_wh_per_mi: Consumption | None = Field(None, description="Its highway consumption")
    thermal_conditioning: bool = Field(
        False, description="The vehicle warms or cools itself from the wall before it is driven"
    )
    sc03_conditioning: bool | None = Field(
        None, description="Whether it does before the SC03, if that differs"
    )
    cold_conditioning: bool | None = Field(
        None, description="Whether it does before the cold FTP, if that differs"
    )
    cold_ube_shown_wh: Energy | None = Field(
        None, description="The UBE at -7 °C by earlier tests or judgement, for Equation B1"
    )
    coefficients: Annotated[Coefficients, BeforeValidator(from_json)] = Field(
        Coefficients(), description="Those of 40 CFR 600.114-12 that you replace"
    )
    coefficients_confirmed: bool = Field(
        False, description="You have held the equations and coefficients against the regulation"
    )

    @property
    def conditions_for_sc03(self) -> bool:
        return self._or_in_general(self.sc03_conditioning)

    @property
    def conditions_for_cold(self) -> bool:
        return self._or_in_general(self.cold_conditioning)

    @property
    def on_ac_basis(self) -> bool:
        """Conditioning in any one test puts all five on AC energy (§B.1)."""
        return self.thermal_conditioning or self.conditions_for_sc03 or self.conditions_for_cold

    def _or_in_general(self, particular: bool | None) -> bool:
        return self.thermal_conditioning if particular is None else particular

    @model_validator(mode="before")
    @classmethod
    def _gather_coefficients(cls, data: Any) -> Any:
        """So that `--set coefficients.numerator=0.905` replaces one."""
        if not isinstance(data, Mapping):
            return data
        head = "coefficients."
        dotted = {k.removeprefix(head): v for k, v in data.items() if str(k).startswith(head)}
        whole = from_json(data.get("coefficients", {})) if dotted else None
        if not isinstance(whole, Mapping):
            return data
        rest = {key: value for key, value in data.items() if not str(key).startswith(head)}
        return rest | {"coefficients": {**whole, **dotted}}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.city_dc_wh_per_mi is None) != (self.highway_dc_wh_per_mi is None):
            raise ValueError("give both city_dc_wh_per_mi and highway_dc_wh_per_mi, or neither")
        if self.on_ac_basis and (self.ube_wh is None or self.recharge_ac_wh is None):
            raise ValueError(
                "thermal conditioning needs the reference test's ube_wh and recharge_ac_wh"
            )
        if self.recharge_ac_wh is not None and self.ube_wh is None:
            raise ValueError("recharge_ac_wh needs ube_wh")
        return self


class Settings(Declared):
    """With what a live run measures for itself, and an analysis must be told."""

    sc03_recharge_ac_wh: Energy | None = Field(
        None, description="The charge from empty and the soak before the SC03"
    )
    sc03_dyno_conditioning_ac_wh: float = Field(
        0, ge=0, le=1e6, description="Conditioning on the dynamometer after that (Equation B28)"
    )
    cold_recharge_ac_wh: Energy | None = Field(
        None, description="The charge from empty and the soak at -7 °C"
    )
    cold_dyno_conditioning_ac_wh: float = Field(
        0, ge=0, le=1e6, description="Conditioning on the dynamometer after that (Equation B29)"
    )
    cold_battery_c: float | None = Field(
        None, ge=-60, le=100, description="The pack's mean temperature as the cold FTP starts"
    )
    cold_ube_wh: Energy | None = Field(
        None, description="The DC energy of a full depletion at -7 °C (Equation B15 or B17)"
    )
