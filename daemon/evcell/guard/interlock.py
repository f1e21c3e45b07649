"""What must hold for a step toward high voltage. Each refusal is a Halt."""

from collections.abc import Iterator
from contextlib import contextmanager

from evcell.guard.guard import Guard
from evcell.guard.situation import Stage
from evcell_drivers.roles import Ratings
from evcell_sequences.run import Halt

READ_WITHIN_S = 3.0
FEEDBACK_WITHIN_S = 3.0
VOLTAGE_WITHIN_S = 5.0


class Interlock:
    def __init__(self, guard: Guard) -> None:
        self.acting = False  # a step is under way
        self._guard = guard
        self._outputs = guard.outputs
        self._situation = guard.situation

    @property
    def ratings(self) -> Ratings:
        cycler, limits = self._outputs.cycler.ratings, self._situation.limits
        return Ratings(
            min(cycler.voltage_v, limits.max_voltage_v),
            min(cycler.current_a, limits.max_current_a),
            min(cycler.power_w, limits.max_power_w),
        )

    @contextmanager
    def step(self, *stages: Stage) -> Iterator[None]:
        self.require_stage(*stages)
        self.acting = True
        self._guard.on_change()
        try:
            yield
        finally:
            self.acting = False

    def require_stage(self, *stages: Stage) -> None:
        stage = self._situation.stage
        self._guard.require_permission()
        if stage not in stages:
            raise Halt("out-of-order", f"The guard refused a step while the cell is {stage.name}.")

    def require(self, holds: bool, code: str, message: str) -> None:
        self._guard.require_permission()  # it may have gone during the wait that came before
        if not holds:
            raise Halt(code, message)

    def require_voltage_allowed(self, voltage_v: float) -> None:
        highest_v = min(self.ratings.voltage_v, self._situation["vehicle_link.max_voltage_v"])
        self.require(
            0 < voltage_v <= highest_v,
            "voltage-out-of-range",
            f"What the vehicle asks for would take {voltage_v:.0f} V, "
            f"but it and this cell allow {highest_v:g} V.",
        )

    def require_within_ratings(self, power_w: float, current_a: float) -> None:
        ratings = self.ratings
        self.require(
            0 <= power_w <= ratings.power_w and 0 <= current_a <= ratings.current_a,
            "rate-too-high",
            f"{power_w:.0f} W and {current_a:.0f} A are beyond this cell's ratings.",
        )
