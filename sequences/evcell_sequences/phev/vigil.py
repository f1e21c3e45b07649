"""What must stay true of the vehicle, beyond what the guard sees to."""

from evcell_drivers.roles import VEHICLE_DATA_ROLES, Flow
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.phev.plan import Plan
from evcell_sequences.phev.tracker import SocTracker
from evcell_sequences.run import Halt, Run
from evcell_sequences.steps.battery import DEFAULT_MAX_BATTERY_C, require_below

_LOST_AFTER_S = 6.0  # a vehicle that falls silent altogether is named for that first
_LAG_IN_STEPS = 4.0
_LEAST_LAG_IN_STEPS = 1.5
_GUESSED_RATE_MAY_BE_OFF_BY = 1.5
_CLEAR_OF_ENGINE_START_PERCENT = 0.3
_MOST_SETBACK_PERCENT = 1.5


def reported_by(run: Run[PhevParams], quantity: str) -> str | None:
    """The signal by which the vehicle reports it now."""
    signals = (f"{role}.{quantity}" for role in VEHICLE_DATA_ROLES)
    return next((signal for signal in signals if run.value(signal) is not None), None)


def reported(run: Run[PhevParams], quantity: str) -> float | None:
    signal = reported_by(run, quantity)
    return run.value(signal) if signal else None


async def require_cool_battery(run: Run[PhevParams]) -> None:
    _require_cool(run)


def _require_cool(run: Run[PhevParams]) -> None:
    if (temperature_c := reported(run, "battery_temperature_c")) is not None:
        require_below(temperature_c, run.params.max_battery_temperature_c or DEFAULT_MAX_BATTERY_C)


class Vigil:
    """A protection must not go blind: what the vehicle reported at the start, it must keep to."""

    def __init__(self, run: Run[PhevParams]) -> None:
        self._run = run
        quantities = ("engine_speed_rpm", "lv_voltage_v", "battery_temperature_c")
        self._seen_s = {each: run.now_s for each in quantities if reported_by(run, each)}
        if run.params.max_battery_temperature_c and "battery_temperature_c" not in self._seen_s:
            raise Halt(
                "vehicle-signal-missing",
                "The vehicle does not report its battery temperature, which "
                "max_battery_temperature_c needs.",
            )

    @property
    def sees_engine(self) -> bool:
        return "engine_speed_rpm" in self._seen_s

    def resume(self) -> None:
        """After a time in which `update` was not called."""
        self._seen_s = dict.fromkeys(self._seen_s, self._run.now_s)

    def update(self) -> None:
        run = self._run
        _require_cool(run)
        for quantity, seen_s in self._seen_s.items():
            if reported_by(run, quantity):
                self._seen_s[quantity] = run.now_s
            elif run.now_s - seen_s > _LOST_AFTER_S:
                raise Halt(
                    "vehicle-signal-lost",
                    f"The vehicle has stopped reporting {quantity}. Check its bus connection.",
                )


def require_movement(params: PhevParams, plan: Plan, tracker: SocTracker) -> None:
    """While the load is on. Behind a frozen reading, the pack runs down to its engine start."""
    soc, step = tracker.last.value, tracker.step_percent or 0
    if tracker.setback_percent > _MOST_SETBACK_PERCENT:
        raise Halt(
            "soc-wrong-way",
            f"The SOC has moved away from its target, to {params.say(soc)}. "
            "See whether the engine runs, and whether the load or the charger is the right one.",
        )
    allowed = max(params.max_soc_lag_percent, _LAG_IN_STEPS * step)
    if not tracker.measured:
        allowed *= _GUESSED_RATE_MAY_BE_OFF_BY
    if plan.flow is Flow.DISCHARGE and tracker.step_percent:
        room = soc - step / 2 - params.engine_start_soc_percent - _CLEAR_OF_ENGINE_START_PERCENT
        allowed = min(allowed, max(room, _LEAST_LAG_IN_STEPS * step))
    if tracker.lag_percent > allowed:
        taker = "the vehicle charges" if plan.flow is Flow.CHARGE else "the load draws its power"
        raise Halt(
            "soc-frozen",
            f"The SOC stands at {params.say(soc)}, and should have moved by "
            f"{tracker.lag_percent:.1f} points. Check its source, and that {taker}.",
        )
