"""What the operator gives."""

from typing import Literal, Self

from pydantic import Field, model_validator

from evcell_sequences.identified import Identified
from evcell_sequences.steps.port import PortParams

Method = Literal["hvac", "lv-load", "hv-load", "dc-port", "partial-charge"]
Automation = Literal["automated", "semi-automated", "manual"]

TOLERANCE_PERCENT = 1.0  # Appendix C §1.0, in points of the target's own scale

_CLEAR_OF_ENGINE_START_PERCENT = 0.5
_LEAST_DASHBOARD_SPAN_PERCENT = 20.0


class PhevParams(PortParams, Identified):
    """Unless it says otherwise, a state of charge is on the battery management's scale."""

    target_soc_percent: float = Field(gt=0, le=100, description="On the scale of target_scale")
    battery_kwh: float = Field(ge=0.001, le=2000, description="The pack, from 0 to 100 %")
    method: Literal[Method, "auto"] = Field(default="auto", description="How the SOC is moved")
    automation: Literal[Automation, "auto"] = Field(
        default="auto", description="Who switches the load; auto is the most that the cell can do"
    )
    soc_source: Literal["obd", "can", "operator", "auto"] = Field(
        default="auto", description="Where the SOC is read; auto takes the first that the cell has"
    )
    target_scale: Literal["bms", "dashboard"] = Field(
        default="bms", description="Of the target, and of an operator's entries"
    )
    dashboard_full_soc_percent: float | None = Field(
        default=None, gt=0, le=100, description="The SOC at which the dashboard shows 100 %"
    )
    dashboard_empty_soc_percent: float | None = Field(
        default=None, ge=-50, lt=100, description="The SOC at which it shows 0 %"
    )
    time_limit_h: float = Field(default=5, gt=0, le=24, description="For reaching the target")
    taper_within_percent: float = Field(
        default=1.2, ge=0, le=20, description="This near the target, the load is reduced"
    )
    settle_s: float = Field(default=60, ge=1, le=3600, description="Before the SOC is read again")
    reaction_s: float = Field(
        default=30, ge=0, le=600, description="The time that a person needs to act on an alert"
    )
    engine_start_soc_percent: float = Field(
        default=18, ge=0, le=100, description="Where the vehicle would start its engine"
    )
    max_soc_jump_percent: float = Field(
        default=2, ge=0.5, le=20, description="The largest credible step between two readings"
    )
    max_soc_lag_percent: float = Field(
        default=2, ge=0.5, le=20, description="The SOC is frozen once it should have moved this far"
    )
    max_battery_temperature_c: float | None = Field(
        default=None, ge=20, le=100, description="60 if unset and the vehicle reports it"
    )
    min_lv_voltage_v: float = Field(
        default=12.4, ge=10, le=15, description="Below this, the 12 V battery is being drained"
    )
    vehicle_load_w: float = Field(
        default=400, ge=0, le=50_000, description="What the vehicle uses by itself when ready"
    )
    hvac_mode: Literal["cold", "hot"] = Field(
        default="cold", description="Heating is faster, but starts the engine of many vehicles"
    )
    hvac_power_w: float = Field(default=1000, ge=1, le=50_000, description="As expected")
    lv_load_w: float = Field(default=760, ge=10, le=10_000, description="Drawn from the 12 V bus")
    fixed_load: bool = Field(
        default=False, description="The 12 V load is a fixed one, behind the switched outlet"
    )
    dcdc_rating_w: float | None = Field(
        default=None, gt=0, le=10_000, description="Of the vehicle's converter; lv-load needs it"
    )
    fuse_a: float | None = Field(
        default=None, gt=0, le=500, description="The least on the way to the load; lv-load needs it"
    )
    hv_power_w: float = Field(default=3000, ge=100, le=2e6, description="For hv-load and dc-port")
    dc_port_capable: bool = Field(
        default=False, description="The vehicle has a bidirectional DC port, so auto may use it"
    )
    charger_power_w: float = Field(
        default=1400, ge=100, le=500_000, description="Into the pack, as expected"
    )
    entered_soc_percent: float | None = Field(
        default=None,
        ge=0,
        le=100,
        description="Given with an answer, where a prompt asks for it",
        json_schema_extra={"x-prompted": True},
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_dashboard()
        lowest = self.engine_start_soc_percent + _CLEAR_OF_ENGINE_START_PERCENT
        if self.target_percent < lowest:
            raise ValueError(
                f"target_soc_percent: an SOC of {self.target_percent:.4g} % is not clear of the "
                f"{self.engine_start_soc_percent:g} % at which the engine starts "
                f"(engine_start_soc_percent). The lowest target is {self.shown(lowest):.4g} %"
            )
        if self.target_percent > (self.dashboard_full_soc_percent or 100) + 1e-9:
            raise ValueError(
                f"target_soc_percent: the vehicle is full at {self.dashboard_full_soc_percent:g} % "
                '(dashboard_full_soc_percent). Was target_scale "dashboard" meant?'
            )
        return self

    def _check_dashboard(self) -> None:
        keys = "dashboard_full_soc_percent and dashboard_empty_soc_percent"
        full, empty = self.dashboard_full_soc_percent, self.dashboard_empty_soc_percent
        if full is not None and empty is not None:
            if full - empty < _LEAST_DASHBOARD_SPAN_PERCENT:
                raise ValueError(f"{keys}: full should be well above empty")
        elif full is not None or empty is not None:
            raise ValueError(f"give both of {keys}, or neither")
        elif self.target_scale == "dashboard" and self.soc_source != "operator":
            raise ValueError(
                f'a target on the dashboard\'s scale needs {keys}, or soc_source "operator"'
            )

    @property
    def target_percent(self) -> float:
        return self.from_shown(self.target_soc_percent)

    @property
    def tolerance_percent(self) -> float:
        return self.from_shown(TOLERANCE_PERCENT) - self.from_shown(0)

    def on_dashboard(self, soc_percent: float) -> float | None:
        full, empty = self.dashboard_full_soc_percent, self.dashboard_empty_soc_percent
        if full is None or empty is None:
            return None
        return 100 * (soc_percent - empty) / (full - empty)

    def shown(self, soc_percent: float) -> float:
        """On the target's scale, which is the one that the operator thinks in."""
        dashboard = self.on_dashboard(soc_percent) if self.target_scale == "dashboard" else None
        return soc_percent if dashboard is None else dashboard

    def from_shown(self, percent: float) -> float:
        full, empty = self.dashboard_full_soc_percent, self.dashboard_empty_soc_percent
        if self.target_scale == "bms" or full is None or empty is None:
            return percent
        return empty + (full - empty) * percent / 100

    def say(self, soc_percent: float) -> str:
        where = " on the dashboard" if self.target_scale == "dashboard" else ""
        return f"{round(self.shown(soc_percent), 1):g} %{where}"
