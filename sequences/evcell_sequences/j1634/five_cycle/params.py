"""What the operator gives for a five-cycle run."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from evcell_drivers.inputs import Model, unknown
from evcell_sequences.j1634.dyno_params import ConstantSpeedParams
from evcell_sequences.j1634.five_cycle.bags import IN_SMCT, ROOM_BAGS, bags_from
from evcell_sequences.j1634.five_cycle.sc03 import require_sc03
from evcell_sequences.j1634.five_cycle.settings import Consumption, Declared, Energy, from_json
from evcell_sequences.j1634.params import ChargeParams
from evcell_sequences.schedules.own import FROM_FILE, OwnSchedule


class CarriedBag(Model):
    distance_mi: float = Field(ge=0.1, le=100)
    dc_wh: float = Field(ge=1, le=1e6)


def _from_smct(value: Any) -> Any:
    """The result of an SMCT or SMCT+ will do, or just its `phases`."""
    value = from_json(value)
    if isinstance(value, dict) and value.get("valid") is False:
        raise ValueError("is the result of a test that was not valid")
    try:
        phases = value["results"]["phases"] if "results" in value else value
        if isinstance(phases, list):
            return {name: vars(bag) for name, bag in bags_from(phases, IN_SMCT).items()}
    except (KeyError, TypeError, AttributeError):
        raise ValueError("should be a table of bags, or the phases of an SMCT or SMCT+") from None
    return value


class FiveCycleParams(Declared, ConstantSpeedParams, ChargeParams):
    ube_wh: Energy = Field(description="The UBE of the reference test at 20 to 30 °C")
    recharge_ac_wh: Energy = Field(description="Its full recharge energy")
    city_dc_wh_per_mi: Consumption = Field(description="Its city consumption")
    highway_dc_wh_per_mi: Consumption = Field(description="Its highway consumption")
    sc03: OwnSchedule | None = Field(
        None, description="EPA's SC03 file, which is needed", json_schema_extra=dict(FROM_FILE)
    )
    room_bags: Annotated[dict[str, CarriedBag], BeforeValidator(_from_smct)] | None = Field(
        None, description="FTP, HFEDS and US06 bags from an SMCT or SMCT+, in place of driving them"
    )
    cold_test: Literal["depletion", "two-udds"] = Field(
        "depletion", description="§B.3.2.3, or the short form of 40 CFR 600.116-12(a)(11)"
    )
    sc03_dyno_conditioning_min: float = Field(
        30, ge=0, le=60, description="On the dynamometer, if it conditions for the SC03"
    )
    cold_dyno_conditioning_min: float = Field(
        30, ge=0, le=60, description="On the dynamometer, if it conditions for the cold FTP"
    )

    @field_validator("sc03")
    @classmethod
    def _is_sc03(cls, own: OwnSchedule | None) -> OwnSchedule | None:
        if own:
            require_sc03(own)
        return own

    @field_validator("room_bags")
    @classmethod
    def _all_there(cls, bags: dict[str, CarriedBag] | None) -> dict[str, CarriedBag] | None:
        if bags is not None:
            for name in bags.keys() - IN_SMCT.keys():
                raise ValueError(unknown("bag", name, IN_SMCT))
            if missing := [name for name in ROOM_BAGS if name not in bags]:
                raise ValueError(f"lacks {', '.join(missing)}")
        return bags
