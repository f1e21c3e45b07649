"""The parameters that every method of Annex 3 shares."""

from datetime import date
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from evcell_drivers.inputs import Model
from evcell_sequences.gtr.survey_criteria import Exclusion

MethodName = Literal["1a", "1b", "2", "dyno"]

MAX_SOAK_H = 36


class OnBoardEntries(Model):
    """Annex 2, for what the vehicle bus does not give. The operator is asked for what is unset."""

    manufactured: date | None = Field(default=None, description="The vehicle's date of manufacture")
    onboard_soce_percent: float | None = Field(default=None, ge=0, le=100)
    odometer_km: float | None = Field(default=None, ge=0, le=1e7)
    since_charge_days: float | None = Field(
        default=None, ge=0, le=1e4, description="Since the SOC last rose by over 50 points"
    )
    battery_driving_mean_c: float | None = Field(default=None, ge=-50, le=100)
    battery_charging_mean_c: float | None = Field(default=None, ge=-50, le=100)
    battery_parked_mean_c: float | None = Field(default=None, ge=-50, le=100)
    throughput_kwh: float | None = Field(default=None, ge=0, le=1e8)
    propulsion_kwh: float | None = Field(default=None, ge=0, le=1e8)
    total_distance_km: float | None = Field(default=None, ge=0, le=1e8)
    virtual_distance_km: float | None = Field(default=None, ge=0, le=1e8)


class _Test(Model):
    method: MethodName = Field(
        default="2", description="1a: test track. 1b: road. 2: charge port. dyno: dynamometer"
    )
    purpose: Literal["in-service", "certification"] = Field(
        default="in-service", description="Certification finds the certified UBE, with no survey"
    )
    vehicle_id: str = Field(default="", max_length=200, description="Such as the VIN")
    ube_certified_wh: float | None = Field(
        default=None, ge=1, le=1e7, description="Needed for an in-service test"
    )
    hybrid: bool = Field(default=False, description="An HD-OVC-HEV")
    packs: int | None = Field(
        default=None, ge=1, le=7, description="If set, the analyzer must have a channel for each"
    )
    min_battery_temperature_c: float = Field(
        ge=-40, le=40, description="The manufacturer's normal operating range"
    )
    max_battery_temperature_c: float = Field(
        ge=20, le=100, description="The manufacturer's normal operating range"
    )
    test_mass_kg: float | None = Field(
        default=None, gt=0, le=1e5, description="With payload and trailer"
    )
    gross_mass_kg: float | None = Field(
        default=None, gt=0, le=2e5, description="GVM, or GTM with a trailer"
    )
    survey_exclusions: tuple[Exclusion, ...] = Field(
        default=(), max_length=20, description="The criteria of Annex 1 that the vehicle meets"
    )
    virtual_distance: bool = Field(default=False, description="The manufacturer applies it")
    initial_soc_percent: float = Field(
        default=10, ge=0, le=50, description="At most, before the charge. Above 10 needs approval"
    )
    min_rest_min: float = Field(
        default=30, ge=30, le=600, description="Longer if the manufacturer recommends it"
    )
    min_soak_h: float = Field(
        default=6, ge=1, lt=MAX_SOAK_H, description="With the charge. Other than 6 needs agreement"
    )
    charge_by: Literal["cycler", "station"] | None = Field(
        default=None, description="If unset: the cycler for Method 2, otherwise a charging station"
    )
    normal_charge_power_w: float = Field(
        ge=100, le=4e6, description="The most that the manufacturer recommends for normal charging"
    )
    recharge: bool = Field(default=True, description="After the test, for UBE_charge")


class CampaignParams(OnBoardEntries, _Test):
    @field_validator("method", mode="before")
    @classmethod
    def _two_may_be_a_number(cls, method: object) -> object:
        return "2" if method == 2 else method

    @model_validator(mode="after")
    def _campaign_makes_sense(self) -> Self:
        if self.purpose == "in-service" and self.ube_certified_wh is None:
            raise ValueError('ube_certified_wh: is required, unless purpose is "certification"')
        if self.min_battery_temperature_c >= self.max_battery_temperature_c:
            raise ValueError("min_battery_temperature_c: must be below max_battery_temperature_c")
        if self.charge_by == "cycler" and self.method != "2":
            raise ValueError("charge_by: only Method 2 may charge with the cycler")
        if (self.test_mass_kg is None) != (self.gross_mass_kg is None):
            raise ValueError("test_mass_kg and gross_mass_kg: give both, or neither")
        if (
            self.test_mass_kg
            and self.gross_mass_kg
            and self.test_mass_kg > 0.9 * self.gross_mass_kg
        ):
            raise ValueError(
                f"test_mass_kg: may be at most 90 % of gross_mass_kg, {0.9 * self.gross_mass_kg:g}"
            )
        return self

    @property
    def charges_by_cycler(self) -> bool:
        return self.method == "2" and self.charge_by != "station"

    def clause(self, paragraph: str) -> str:
        """The methods' paragraphs run in parallel: `2.6` is §2.3.2.6 for Method 2."""
        section = {"1a": "2.1", "1b": "2.2", "2": "2.3", "dyno": "2.4"}[self.method]
        return f"UN GTR Annex 3 §{section}.{paragraph}"
