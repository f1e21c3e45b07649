"""How far there is to go, how long that takes, and which load it calls for."""

from dataclasses import dataclass

from evcell_drivers.roles import Flow, LoadLevel
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.phev.plan import AIM_PERCENT, Plan

_STEPS_IN_TAPER = 2.5  # so that the lower rate is measured before it is relied on


@dataclass(frozen=True)
class Approach:
    """One moment of it. Distances are in points of SOC, and negative past the target."""

    params: PhevParams
    plan: Plan
    level: LoadLevel
    soc_percent: float
    rate: float  # in points a second
    step_percent: float  # of the signal

    @property
    def to_go(self) -> float:
        return self.plan.flow * (self.soc_percent - self.params.target_percent)

    @property
    def to_stop(self) -> float:
        """The load goes off early, by what the vehicle uses until it is switched off."""
        return self.to_go - self._drift(self.params.settle_s + self.params.reaction_s)

    @property
    def near(self) -> bool:
        return self.to_stop <= self._taper_percent + 2 * self._notice_percent

    @property
    def level_called_for(self) -> LoadLevel:
        if self.plan.automation == "manual":
            return LoadLevel.FULL
        if self.to_stop <= self._notice_percent:
            return LoadLevel.OFF
        return LoadLevel.REDUCED if self.near and self.plan.tapers(self.params) else LoadLevel.FULL

    @property
    def stop_in_s(self) -> float:
        """If the load stays as it is."""
        return max(self.to_stop, 0.0) / abs(self._loaded_rate)

    @property
    def remaining_s(self) -> float:
        params, plan = self.params, self.plan
        if self.level is LoadLevel.REDUCED or not plan.tapers(params) or self.to_stop <= 0:
            return self.stop_in_s
        slower = self._loaded_rate / plan.reduced_rate(params, self._loaded_rate)
        tapered_share = min(self._taper_percent / self.to_stop, 1.0)
        return self.stop_in_s * (1 + tapered_share * (slower - 1))

    @property
    def falls_short(self) -> bool:
        """Once it has settled. People are not put to work again for as little as the cell is."""
        unattended = self.plan.automation == "automated" and not self.plan.uses_cycler
        near_enough = AIM_PERCENT if unattended else self.params.tolerance_percent / 2
        return self.to_go - self._drift(self.params.reaction_s) > near_enough

    @property
    def overshot(self) -> bool:
        return self.plan.needed and self.to_go < -self.params.tolerance_percent / 2

    @property
    def in_band_for_s(self) -> float | None:
        """For how long the vehicle may yet stand ready."""
        if self.plan.flow is Flow.CHARGE or not self._drift(1):
            return None
        return max(self.to_go + self.params.tolerance_percent, 0.0) / self._drift(1)

    @property
    def _loaded_rate(self) -> float:
        return self.rate if self.level else self.plan.rate(self.params, LoadLevel.FULL)

    def _drift(self, over_s: float) -> float:
        return -self.plan.rate(self.params, LoadLevel.OFF) * over_s

    @property
    def _taper_percent(self) -> float:
        return max(self.params.taper_within_percent, _STEPS_IN_TAPER * self.step_percent)

    @property
    def _notice_percent(self) -> float:
        """A person is told ahead, by the time that they need."""
        by_hand = self.plan.automation != "automated"
        return abs(self.rate) * self.params.reaction_s if by_hand else 0.0
