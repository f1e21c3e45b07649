"""The break-off of a discharge at constant power (Annex 3 §2.3.2.7)."""

DROP_SHARE = 0.1
HOLDS_FOR_S = 4.0
_CLOCK_NOISE_S = 1e-6


class PowerDrop:
    """It counts only where the vehicle allows no more. A ramp or a weak cycler is no break-off."""

    def __init__(self) -> None:
        self.since_s: float | None = None

    def add(self, time_s: float, power_w: float, allowed_w: float, target_w: float) -> bool:
        """Whether the criterion is met with this sample."""
        if max(power_w, allowed_w) > (1 - DROP_SHARE) * target_w:
            self.since_s = None
            return False
        if self.since_s is None:
            self.since_s = time_s
        return time_s - self.since_s >= HOLDS_FOR_S - _CLOCK_NOISE_S
