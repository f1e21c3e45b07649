"""The vehicle file: what the physical model needs to know about a car."""

from importlib import resources
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from evcell_drivers.inputs import InputError, Model, read_toml, unknown, validate

# Kept apart from the sequences' constants, so that a slip in either shows.
MPS_PER_MPH = 0.44704
_N_PER_LBF = 4.4482216152605
_KG_PER_LB = 0.45359237
_ROTATING_MASS_FACTOR = 1.015


class RoadLoad(Model):
    test_weight_lb: float = Field(gt=0, le=200_000)
    a_lbf: float = Field(ge=0, le=2000)
    b_lbf_per_mph: float = Field(ge=-50, le=50)
    c_lbf_per_mph2: float = Field(ge=0, le=2)

    @model_validator(mode="after")
    def _resists_motion(self) -> Self:
        if self.end_of_test_w <= 0:
            raise ValueError("a_lbf, b_lbf_per_mph and c_lbf_per_mph2 give no drag at 61 mph")
        return self

    @property
    def mass_kg(self) -> float:
        return self.test_weight_lb * _KG_PER_LB * _ROTATING_MASS_FACTOR

    @property
    def end_of_test_w(self) -> float:
        return self.power_w(61 * MPS_PER_MPH)

    def power_w(self, speed_mps: float) -> float:
        mph = speed_mps / MPS_PER_MPH
        force_lbf = self.a_lbf + self.b_lbf_per_mph * mph + self.c_lbf_per_mph2 * mph * mph
        return force_lbf * _N_PER_LBF * speed_mps


class Battery(Model):
    usable_kwh: float = Field(ge=0.001, le=2000)
    nominal_v: float = Field(ge=100, le=1000)
    resistance_ohm: float | None = Field(default=None, gt=0, le=1)
    max_power_kw: float | None = Field(default=None, gt=0, le=5000)
    soc_percent: float | None = Field(default=None, ge=0, le=100)  # at the start of each run


class Drivetrain(Model):
    efficiency: float = Field(default=0.88, gt=0, le=1)
    regeneration: float = Field(default=0.75, ge=0, le=1)
    key_on_w: float = Field(default=300, ge=0, le=50_000)
    warm_up_wh: float = Field(default=100, ge=0, le=10_000)


class Charger(Model):
    ac_power_kw: float | None = Field(default=None, ge=1, le=500)
    efficiency: float = Field(default=0.9, ge=0.5, le=1)
    conditioning_wh: float = Field(default=0, ge=0, le=50_000)  # drawn once the pack is full


class Habits(Model):
    """The ways in which vehicles differ on ISO 15118-20."""

    control_mode: Literal["dynamic", "scheduled"] = "dynamic"
    discharge_limit_sign: Literal["positive", "negative"] = "positive"
    sends_soc: bool = True
    first_asks_for_0_v: bool = False  # in the pre-charge, until it has measured its pack
    finishes_pre_charge: bool = True
    patience_s: float = Field(default=5, ge=0.1, le=5)  # for any answer, at most
    segment_bytes: int = Field(default=1500, ge=1, le=1500)


class Vehicle(Model):
    name: str = Field(min_length=1, max_length=200)
    road_load: RoadLoad
    battery: Battery
    drivetrain: Drivetrain = Drivetrain()
    charger: Charger = Charger()
    iso15118: Habits = Habits()

    @property
    def parked_w(self) -> float:
        """What stays awake while the charge port is in use: the parasitic load."""
        return 20 + 2 * self.battery.usable_kwh


def load_vehicle(name_or_path: str | Path) -> Vehicle:
    """Load a preset by its name, or else a vehicle file."""
    folder = Path(str(resources.files(__package__) / "presets"))
    presets = {path.stem: path for path in folder.glob("*.toml")}
    path = presets.get(str(name_or_path), Path(name_or_path))
    if not path.suffix and not path.exists():
        raise InputError(f"--vehicle: no such file, and {unknown('preset', str(path), presets)}")
    return validate(Vehicle, read_toml(path), str(path))
