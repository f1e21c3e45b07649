"""Range, energy consumption and test time, by the equations of §8.4 to §9.4."""

from collections.abc import Mapping
from dataclasses import dataclass

from evcell_sequences.findings import Check

WH_PER_GALLON = 33_705  # §3.27
Y_TOLERANCE = 0.05  # Equation 43
_SHORTEST_Y_H, _LONGEST_Y_H = 0.01, 1000.0


@dataclass(frozen=True)
class Phase:
    distance_mi: float
    dc_wh: float

    @property
    def dc_wh_per_mi(self) -> float:
        """Equation 28."""
        return self.dc_wh / self.distance_mi


def range_results(
    phases: Mapping[str, Phase], ube_wh: float, recharge_ac_wh: float | None = None
) -> dict[str, float]:
    """Unadjusted results from the phases UDDS1 to UDDS4, HFEDS1 and HFEDS2.

    The AC figures need the full recharge energy.
    """
    first = phases["UDDS1"].dc_wh / ube_wh  # Equation 26
    later = (1 - first) / 3  # Equation 27
    scaling = {
        "city": {"UDDS1": first, "UDDS2": later, "UDDS3": later, "UDDS4": later},
        "highway": {"HFEDS1": 1 / 2, "HFEDS2": 1 / 2},  # Equation 25
    }
    results = {"ube_wh": ube_wh}
    for cycle, factors in scaling.items():
        dc_wh_per_mi = sum(k * phases[name].dc_wh_per_mi for name, k in factors.items())  # Eq. 29
        results[f"{cycle}_range_mi"] = ube_wh / dc_wh_per_mi  # Equation 44
        results[f"{cycle}_dc_wh_per_mi"] = dc_wh_per_mi
        if recharge_ac_wh is not None:
            ac_wh_per_mi = recharge_ac_wh / ube_wh * dc_wh_per_mi  # Equation 47
            results[f"{cycle}_ac_wh_per_mi"] = ac_wh_per_mi
            results[f"{cycle}_mpge"] = WH_PER_GALLON / ac_wh_per_mi
    if recharge_ac_wh is not None:
        results["recharge_allocation_factor"] = recharge_ac_wh / ube_wh  # Equations 13 and 14
    return results


def check_test_time(y_actual_h: float | None, y_estimated_h: float) -> Check:
    """Equation 43, whose limits are exclusive."""
    low_h, high_h = (1 - Y_TOLERANCE) * y_estimated_h, (1 + Y_TOLERANCE) * y_estimated_h
    passed = y_actual_h is not None and low_h < y_actual_h < high_h
    limit = f"between {low_h:.4g} and {high_h:.4g} h (Equation 43)"
    return Check("y-actual", "SAE J1634 §9.3.8", passed, y_actual_h, limit)


@dataclass(frozen=True)
class TimeForecast:
    """How y_actual follows from y_estimated, which also sets the rate.

    The dyno uses energy faster than E/y, so only a narrow range of y passes Equation 43.
    """

    ube_wh: float
    dyno_h: float = 0.0
    dyno_wh: float = 0.0
    parasitic_w: float = 0.0

    def discharge_h(self, y_h: float) -> float:
        return max(self.ube_wh - self.dyno_wh, 0.0) / (self.ube_wh / y_h + self.parasitic_w)

    def y_actual_h(self, y_h: float) -> float:
        return self.dyno_h + self.discharge_h(y_h)

    def y_for_ratio_h(self, ratio: float) -> float | None:
        """The y at which y_actual / y is `ratio`, if there is one. That ratio falls as y grows."""
        low_h, high_h = _SHORTEST_Y_H, _LONGEST_Y_H
        if not self.y_actual_h(high_h) / high_h < ratio < self.y_actual_h(low_h) / low_h:
            return None
        while high_h - low_h > 1e-6:
            middle_h = (low_h + high_h) / 2
            if self.y_actual_h(middle_h) / middle_h > ratio:
                low_h = middle_h
            else:
                high_h = middle_h
        return low_h
