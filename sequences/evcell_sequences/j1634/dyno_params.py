"""What the operator gives for the tests that empty the battery on the dynamometer."""

from typing import Literal, Self

from pydantic import Field, model_validator

from evcell_sequences.j1634.params import CampaignParams, DriveParams, DynoEndParams

_CSC_MPH = 65
_SHARE_OF_TOP_SPEED = 0.9
_LONGEST_CFR_PHASE_MIN = 60
_SHORTEST_CITY_SOAK_MIN = 10
_USUAL_RESERVE_PERCENT = {"energy": 10, "range": 20}  # Equations A1 and A2


class ConstantSpeedParams(DynoEndParams):
    ube_estimated_wh: float | None = Field(
        default=None, ge=1, le=2e6, description="Estimated usable battery energy"
    )
    max_speed_mph: float | None = Field(
        default=None, ge=15, le=300, description="The most that it can sustain, if under 65 (§6.6)"
    )
    csc_phase_min: float = Field(
        default=60, ge=5, le=120, description="The longest phase at constant speed"
    )
    csc_soak_min: float = Field(default=10, ge=5, le=29, description="Between two such phases")

    @model_validator(mode="after")
    def _keeps_to_the_rules(self) -> Self:
        if self.rules == "40-cfr-600" and self.csc_phase_min > _LONGEST_CFR_PHASE_MIN:
            raise ValueError(f"csc_phase_min: 40 CFR 600 allows {_LONGEST_CFR_PHASE_MIN} at most")
        if self.road_load_w(self.csc_mph) <= 0:
            raise ValueError("a_lbf, b_lbf_per_mph and c_lbf_per_mph2 give no road load at speed")
        return self

    @property
    def csc_mph(self) -> float:
        if self.max_speed_mph is None or self.max_speed_mph >= _CSC_MPH:
            return _CSC_MPH
        return _SHARE_OF_TOP_SPEED * self.max_speed_mph

    @property
    def csc_phase_s(self) -> int:
        return round(self.csc_phase_min * 60)


class FullDepletionParams(ConstantSpeedParams, CampaignParams):
    since_charge_h: float | None = Field(
        default=None,
        ge=0,
        description="Time off charge, if it is charged and soaked already",
    )

    @model_validator(mode="after")
    def _meters_its_own_charge(self) -> Self:
        if self.thermal_conditioning and self.since_charge_h is not None:
            raise ValueError(
                "since_charge_h: with thermal conditioning, the run must meter the charge itself"
            )
        return self


class SmctPlusParams(FullDepletionParams, DriveParams):
    soak_before_csc_min: float = Field(default=0, ge=0, le=30, description="0 for no soak")


class SctParams(FullDepletionParams):
    cycle: Literal["city", "highway"] = Field(default="city", description="UDDS or HFEDS")
    soak_min: float = Field(
        default=10, ge=0, le=30, description="Between pairs; at least 10 in the city test"
    )
    other_cycle_range_mi: float | None = Field(
        default=None, gt=0, le=5000, description="From the other day's run, for the label values"
    )
    other_cycle_mpge: float | None = Field(default=None, gt=0, le=5000, description="Likewise")

    @model_validator(mode="after")
    def _soaks_long_enough(self) -> Self:
        if self.cycle == "city" and self.soak_min < _SHORTEST_CITY_SOAK_MIN:
            raise ValueError(f"soak_min: is at least {_SHORTEST_CITY_SOAK_MIN} in the city test")
        return self


class MctParams(FullDepletionParams):
    soak_before_csc_m_min: float = Field(default=10, ge=0, le=30, description="0 for no soak")
    soak_after_csc_m_min: float = Field(default=10, ge=0, le=30, description="0 for no soak")
    soak_before_csc_e_min: float = Field(default=10, ge=0, le=30, description="0 for no soak")
    mid_test_mi: float | None = Field(
        default=None, ge=0, le=2000, description="Of CSC_M, in place of a method; 0 leaves it out"
    )
    mid_test_method: Literal["energy", "range"] = Field(
        default="energy", description="Method 1 or Method 2 of Appendix A"
    )
    reserve_percent: float | None = Field(
        default=None, ge=0, le=50, description="Left for CSC_E; if unset, 10 by energy, 20 by range"
    )
    csc_wh_per_mi: float | None = Field(
        default=None, ge=20, le=5000, description="By energy: DC consumption at the constant speed"
    )
    recharge_dc_wh: float | None = Field(
        default=None, ge=1, le=2e6, description="By energy: of a full charge, if the UBE is unknown"
    )
    udds_wh: float | None = Field(
        default=None, ge=1, le=1e5, description="By energy: of a warm UDDS; if unset, UDDS2's"
    )
    hfeds_wh: float | None = Field(
        default=None, ge=1, le=1e5, description="By energy: of an HFEDS; if unset, HFEDS1's"
    )
    city_range_estimated_mi: float | None = Field(
        default=None, ge=1, le=2000, description="By range: unadjusted"
    )
    highway_range_estimated_mi: float | None = Field(
        default=None, ge=1, le=2000, description="By range: unadjusted"
    )
    csc_range_estimated_mi: float | None = Field(
        default=None, ge=1, le=2000, description="By range: at the constant speed"
    )

    @model_validator(mode="after")
    def _can_find_the_mid_test_distance(self) -> Self:
        if self.mid_test_mi is None and (missing := self._missing()):
            raise ValueError(
                f"{missing}, to work out the mid-test distance by {self.mid_test_method}; "
                "or give mid_test_mi"
            )
        return self

    def _missing(self) -> str | None:
        if self.mid_test_method == "range":
            cycles = ("city", "highway", "csc")
            keys = [f"{cycle}_range_estimated_mi" for cycle in cycles]
            return None if any(getattr(self, k) for k in keys) else f"give {' or '.join(keys)}"
        if not (self.ube_estimated_wh or self.recharge_dc_wh):
            return "give ube_estimated_wh or recharge_dc_wh"
        if self.csc_wh_per_mi is None:
            return "give csc_wh_per_mi"
        if self.rules == "40-cfr-600" and self.measures_for_mid_test:
            return "under 40 CFR 600, give udds_wh and hfeds_wh from an earlier test"
        return None

    @property
    def measures_for_mid_test(self) -> bool:
        """Whether the mid-test distance waits for this test's own first phases."""
        by_energy = self.mid_test_mi is None and self.mid_test_method == "energy"
        return by_energy and not (self.udds_wh and self.hfeds_wh)

    @property
    def reserve(self) -> float:
        given = self.reserve_percent
        return (_USUAL_RESERVE_PERCENT[self.mid_test_method] if given is None else given) / 100
