"""Whether a vehicle in scheduled mode, which sets the current, lets the rate be kept (§9.3.6).

The standard knows no such vehicle, so these limits are ours.
"""

from dataclasses import dataclass

from evcell_drivers.roles import Reason
from evcell_sequences.findings import Check, check_between

_SHORT_BELOW = 0.9  # of the power that is needed
_NOTHING_BELOW = 0.1
_LONGEST_SHORTFALL_S = 20.0
_MOST_LOST_PERCENT = 1.0


@dataclass
class TargetWatch:
    lost_s: float = 0.0  # by which the vehicle's targets have lengthened the discharge
    last_s: float | None = None
    short_from_s: float | None = None

    def add(
        self, time_s: float, target_w: float, needed_w: float, *, near_empty: bool
    ) -> Reason | None:
        """Give a reason to stop. A pack that is near empty may taper ahead of its limit."""
        share = min(target_w / needed_w, 1.0) if needed_w > 0 else 1.0
        if self.last_s is not None:
            self.lost_s += (1 - share) * (time_s - self.last_s)
        self.last_s = time_s
        if share >= (_NOTHING_BELOW if near_empty else _SHORT_BELOW):
            self.short_from_s = None
        elif self.short_from_s is None:
            self.short_from_s = time_s
        elif time_s - self.short_from_s > _LONGEST_SHORTFALL_S:
            return Reason(
                "vehicle-sets-rate",
                f"In scheduled mode, the vehicle asks to give only {target_w:.0f} W of the "
                f"{needed_w:.0f} W that the test needs. Raise its setting, or turn off "
                "scheduled_mode in cell.toml so that it may take dynamic mode.",
            )
        return None

    def checks(self, duration_s: float | None) -> list[Check]:
        """None in dynamic mode. `duration_s` is the discharge's, once it has ended."""
        if self.last_s is None:
            return []
        lost_percent = 100 * self.lost_s / duration_s if duration_s else None
        return [
            check_between(
                "rate-kept", "SAE J1634 §9.3.6", lost_percent, "%", most=_MOST_LOST_PERCENT
            )
        ]
