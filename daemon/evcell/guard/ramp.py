"""How fast the power may rise, and when it counts as steady again."""

import math

MAX_RAMP_W_PER_S = 100_000.0  # CRC E-142 Appendix A §7.4 9d

_STEP_S = 0.05
_SHORTEST_STEP_S = 0.04
_LARGEST_STEADY_CHANGE = 0.02
_SETTLES_WITHIN_S = 1.0


class Ramp:
    def __init__(self) -> None:
        self.steady_from_s = -math.inf
        self._stepped_s = -math.inf

    def step(self, present_w: float, wanted_w: float, w_per_s: float, now_s: float) -> float | None:
        """The power to set now, or None if it is too soon for a rise. A fall is never slowed."""
        step_w = wanted_w
        if wanted_w > present_w:
            elapsed_s = min(now_s - self._stepped_s, _STEP_S)
            if elapsed_s < _SHORTEST_STEP_S:
                return None
            step_w = min(wanted_w, present_w + min(w_per_s, MAX_RAMP_W_PER_S) * elapsed_s)
        if step_w != wanted_w or abs(step_w - present_w) > _LARGEST_STEADY_CHANGE * present_w:
            self.steady_from_s = now_s + _SETTLES_WITHIN_S
        self._stepped_s = now_s
        return step_w
