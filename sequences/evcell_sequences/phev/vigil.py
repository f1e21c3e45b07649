"""What must stay true of the vehicle, beyond what the guard sees to."""

from evcell_drivers.roles import VEHICLE_DATA_ROLES
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.run import Halt, Run
from evcell_sequences.steps.battery import DEFAULT_MAX_BATTERY_C, require_below

_ENGINE = "engine_speed_rpm"
_LOST_AFTER_S = 6.0  # a vehicle that falls silent altogether is named for that first


def reported_by(run: Run[PhevParams], quantity: str) -> str | None:
    """The signal by which the vehicle reports it now."""
    signals = (f"{role}.{quantity}" for role in VEHICLE_DATA_ROLES)
    return next((signal for signal in signals if run.value(signal) is not None), None)


def reported(run: Run[PhevParams], quantity: str) -> float | None:
    signal = reported_by(run, quantity)
    return run.value(signal) if signal else None


def reported_battery_w(run: Run[PhevParams]) -> float | None:
    voltage_v, current_a = reported(run, "voltage_v"), reported(run, "current_a")
    return None if voltage_v is None or current_a is None else voltage_v * current_a


async def require_cool_battery(run: Run[PhevParams]) -> None:
    _require_cool(run)


def _require_cool(run: Run[PhevParams]) -> None:
    if (temperature_c := reported(run, "battery_temperature_c")) is not None:
        require_below(temperature_c, run.params.max_battery_temperature_c or DEFAULT_MAX_BATTERY_C)


class Vigil:
    """A protection must not go blind: what the vehicle reported at the start, it must keep to."""

    def __init__(self, run: Run[PhevParams]) -> None:
        self._run = run
        quantities = (_ENGINE, "lv_voltage_v", "battery_temperature_c")
        self._seen_s = {each: run.now_s for each in quantities if reported_by(run, each)}
        if run.params.max_battery_temperature_c and "battery_temperature_c" not in self._seen_s:
            raise Halt(
                "vehicle-signal-missing",
                "The vehicle does not report its battery temperature, which "
                "max_battery_temperature_c needs.",
            )

    @property
    def sees_engine(self) -> bool:
        return _ENGINE in self._seen_s

    @property
    def engine_unseen_s(self) -> float:
        return self._run.now_s - self._seen_s.get(_ENGINE, self._run.now_s)

    def give_up_engine(self) -> None:
        """From here on, only the operator can vouch for it."""
        self._seen_s.pop(_ENGINE, None)

    def resume(self) -> None:
        """After a time in which `update` was not called."""
        self._seen_s = dict.fromkeys(self._seen_s, self._run.now_s)

    def update(self, *, may_sleep: bool) -> None:
        run = self._run
        _require_cool(run)
        for quantity, seen_s in self._seen_s.items():
            if reported_by(run, quantity):
                self._seen_s[quantity] = run.now_s
            elif run.now_s - seen_s > _LOST_AFTER_S and not may_sleep:
                raise Halt(
                    "vehicle-signal-lost",
                    f"The vehicle has stopped reporting {quantity}. Check its bus connection.",
                )
