"""Whether the state of charge moves as it must. Behind a frozen reading, the pack runs down."""

from evcell_drivers.roles import Flow
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.phev.tracker import COARSEST_STEP_PERCENT, SocTracker
from evcell_sequences.run import Halt
from evcell_sequences.units import S_PER_H

_LAG_IN_STEPS = 4.0
_LEAST_LAG_IN_STEPS = 1.5
_GUESSED_RATE_MAY_BE_OFF_BY = 1.5
_LEAST_SHARE_OF_RATE = 0.1  # so that a load that draws nothing at all is noticed too
_CLEAR_OF_ENGINE_START_PERCENT = 0.3
_MOST_SETBACK_PERCENT = 1.5


class Movement:
    def __init__(self, params: PhevParams, flow: Flow, tracker: SocTracker, now_s: float) -> None:
        self._params = params
        self._flow = flow
        self._tracker = tracker
        self.restart(now_s)

    def restart(self, now_s: float) -> None:
        self._seen, self._farthest = self._tracker.last, self._tracker.last.value
        self._looked_s = now_s
        self._lag_percent = 0.0  # how far it should have moved since it last got any further

    def require(self, now_s: float, rate: float, battery_w: float | None) -> None:
        """Go by the pack's own power if that is known, or else by the rate."""
        params, speed = self._params, abs(rate)
        if battery_w is not None:
            by_power = 100 * abs(battery_w) / (1000 * params.battery_kwh * S_PER_H)
            speed = max(by_power, _LEAST_SHARE_OF_RATE * speed)
        self._lag_percent += speed * (now_s - self._looked_s)
        self._looked_s = now_s
        before, self._seen = self._seen, self._tracker.last
        if self._seen is before:
            return
        if self._flow * (self._farthest - (soc := self._seen.value)) > 0:
            self._farthest, self._lag_percent = soc, 0.0
        # An entry was read a while before it was typed in.
        age_s = 0 if self._tracker.sampling.sees_steps else params.reaction_s
        if self._lag_percent - speed * age_s > self._allowed_lag_percent(guessed=battery_w is None):
            raise Halt(
                "soc-frozen",
                f"The SOC stands at {params.say(soc)}, and should have moved by "
                f"{self._lag_percent:.1f} points. Check its source, and that power flows. "
                "If this vehicle's SOC does pause so, raise max_soc_lag_percent.",
            )

    def require_no_setback(self) -> None:
        soc = self._tracker.last.value
        if self._flow * (soc - self._farthest) > _MOST_SETBACK_PERCENT:
            raise Halt(
                "soc-wrong-way",
                f"The SOC has moved away from its target, to {self._params.say(soc)}. "
                "See whether the engine runs, and whether the load or charger is the right one.",
            )

    def _allowed_lag_percent(self, *, guessed: bool) -> float:
        params, soc, step = self._params, self._seen.value, self._tracker.step_percent
        allowed = max(params.max_soc_lag_percent, _LAG_IN_STEPS * (step or 0))
        if guessed and not self._tracker.measured:
            allowed *= _GUESSED_RATE_MAY_BE_OFF_BY
        # Less, where the true value would by then be out of the band, or at the engine start.
        step = step or COARSEST_STEP_PERCENT
        room = self._flow * (soc - params.target_percent) + params.tolerance_percent
        if self._flow is Flow.DISCHARGE:
            lowest = params.engine_start_soc_percent + _CLEAR_OF_ENGINE_START_PERCENT
            room = min(room, soc - step / 2 - lowest)
        return min(allowed, max(room, _LEAST_LAG_IN_STEPS * step, params.tolerance_percent / 2))
