"""What is said of a trip of Method 1a or 1b, to a live run or about its log."""

from typing import Literal

from pydantic import Field

from evcell_drivers.inputs import Model
from evcell_sequences.gtr.driven.route import LONGEST_TRIP_KM
from evcell_sequences.gtr.driven.trip import TripRules

SpeedSource = Literal["gnss", "sensor", "accurate-sensor", "ecu"]


class TripParams(Model):
    final_speed_kmh: float | None = Field(
        default=None, ge=30, le=150, description="1a, 1b: the target of the final part, ±7 km/h"
    )
    final_from_soc_percent: float = Field(
        default=10, ge=0, le=100, description="1a, 1b: where the final part begins"
    )
    empty_soc_percent: float = Field(
        default=20, ge=0, le=100, description="Above this SOC, lost speed is no break-off"
    )
    battery_energy_wh: float | None = Field(
        default=None,
        ge=1,
        le=5e6,
        description="A hybrid's total available energy, for its Δkm; ube_certified_wh if unset",
    )
    break_allowance_min: float | None = Field(
        default=None, ge=0, le=1440, description="In all, as recommended past 4 h or 300 km"
    )
    shortest_break_s: float = Field(
        default=120, ge=1, le=600, description="1a, 1b: a shorter standstill is traffic"
    )
    speed_source: SpeedSource = Field(
        default="gnss", description="1a, 1b: an accurate-sensor, of ±1 km/h, needs no reference"
    )
    reference_distance_km: float | None = Field(
        default=None, gt=0, le=LONGEST_TRIP_KM, description="1a, 1b: by a map or another source"
    )
    altitude_gain_m_per_100_km: float | None = Field(
        default=None, ge=0, le=100_000, description="1b: the route's, by your region's rule"
    )

    def trip_rules(
        self,
        method: Literal["1a", "1b"],
        hybrid_battery_wh: float | None,
        static_power_w: float | None,
        final_from_s: float | None = None,
    ) -> TripRules:
        return TripRules(
            method,
            self.final_speed_kmh,
            self.final_from_soc_percent,
            final_from_s,
            self.empty_soc_percent,
            hybrid_battery_wh,
            static_power_w,
            self.shortest_break_s,
            self.break_allowance_min,
        )
