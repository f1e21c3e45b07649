"""A bidirectional supply that speaks the SCPI of an EA PSB 10000."""

from collections.abc import Callable
from functools import partial

from evcell_simulators.instruments.base import Sensor
from evcell_simulators.instruments.scpi import ScpiError, ScpiInstrument, number
from evcell_simulators.physics.world import World

RATED_V, RATED_A, RATED_W = 1200.0, 160.0, 60_000.0

_SET_VALUES = {
    "VOLTage": ("voltage_v", RATED_V),
    "CURRent": ("source_a", RATED_A),
    "POWer": ("source_w", RATED_W),
    "SINK:CURRent": ("sink_a", RATED_A),
    "SINK:POWer": ("sink_w", RATED_W),
}
_OVER_TEMPERATURE_BIT, _REMOTE_BIT, _OUTPUT_BIT = 3, 10, 11


class Cycler(ScpiInstrument):
    silenced_by = frozenset({"cycler-silent", "cycler-hangs"})
    unknown_header = (-100, "Command error")

    def __init__(self, world: World) -> None:
        self._stage = world.circuit.cycler
        self._voltmeter = Sensor(world, "cycler voltage", gain_error=5e-4, noise=0.05)
        self._ammeter = Sensor(world, "cycler current", gain_error=1e-3, noise=0.01)
        self._remote = False
        self._off_after_remote = False  # AUTO, so that a driver that forgets this is found out
        self._monitoring = False
        self._timeout_s = 5.0
        remote_commands: dict[str, Callable[[str], None]] = {
            "OUTPut": self._set_output,
            "POWer:STAGe:AFTer:REMote": self._set_after_remote,
            "SYSTem:CONFig:MODE": self._set_mode,
            "SYSTem:COMMunicate:MONitoring:TIMeout": self._set_timeout,
            "SYSTem:COMMunicate:MONitoring:ACTion": self._set_monitoring,
        }
        for header, (attribute, rating) in _SET_VALUES.items():
            remote_commands[header] = partial(self._set_value, attribute, rating)
        commands = {
            header: partial(self._obey_in_remote, command)
            for header, command in remote_commands.items()
        }
        queries = {
            "*IDN": lambda: "EA Elektro-Automatik, PSB 10000 (simulated), 0000000001, V1.00",
            "*STB": lambda: str(4 * bool(self.errors)),
            "SYSTem:NOMinal:VOLTage": lambda: f"{RATED_V:.1f} V",
            "SYSTem:NOMinal:CURRent": lambda: f"{RATED_A:.1f} A",
            "SYSTem:NOMinal:POWer": lambda: f"{RATED_W:.0f} W",
            "SYSTem:LOCK:OWNer": lambda: "REMOTE" if self._remote else "NONE",
            "SYSTem:ERRor": self.next_error,
            "SYSTem:ERRor:ALL": self._all_errors,
            "OUTPut": lambda: "ON" if self._stage.output_on else "OFF",
            "MEASure:ARRay": self._measure,
            "STATus:QUEStionable:CONDition": self._condition,
        }
        super().__init__(world, queries, {"SYSTem:LOCK": self._set_lock, **commands})
        world.listeners.append(self._decide_expiry)

    def on_traffic(self) -> None:
        if self._stage.watchdog.expired:
            self._remote = False
        self._stage.watchdog.feed(self.world.now_s)

    @property
    def _ignores_stop(self) -> bool:
        return "cycler-ignores-stop" in self.world.faults

    def _decide_expiry(self) -> None:
        self._stage.off_when_watchdog_expires = self._off_after_remote and not self._ignores_stop

    def _measure(self) -> str:
        circuit = self.world.circuit
        voltage_v = max(self._voltmeter.read(circuit.load_side_v), 0.0)
        sourced_a = -self._ammeter.read(circuit.current_a) if self._stage.output_on else 0.0
        return f"{voltage_v:.1f}V, {sourced_a:.2f}A, {voltage_v * sourced_a:.0f}W"

    def _condition(self) -> str:
        too_hot = "cycler-fault" in self.world.faults
        return str(
            too_hot << _OVER_TEMPERATURE_BIT
            | self._remote << _REMOTE_BIT
            | self._stage.output_on << _OUTPUT_BIT
        )

    def _all_errors(self) -> str:
        return ", ".join(self.next_error() for _ in range(len(self.errors) or 1))

    def _obey_in_remote(self, command: Callable[[str], None], argument: str) -> None:
        if not self._remote:
            raise ScpiError(-221, "Settings conflict")
        with self.world.change():
            command(argument)

    def _set_lock(self, argument: str) -> None:
        with self.world.change():
            was_remote, self._remote = self._remote, _choice(argument, "ON", "OFF")
            if was_remote and not self._remote and self._stage.off_when_watchdog_expires:
                self._stage.output_on = False
            self._restart_watchdog()

    def _set_output(self, argument: str) -> None:
        on = _choice(argument, "ON", "OFF")
        if on and "cycler-fault" in self.world.faults:
            raise ScpiError(-200, "Execution error")
        if on or not self._ignores_stop:
            self._stage.output_on = on

    def _set_value(self, attribute: str, rating: float, argument: str) -> None:
        value = number(argument, 0, 1.02 * rating)
        lowers_load = attribute.startswith("sink") and value < getattr(self._stage, attribute)
        stuck = "cycler-stuck" in self.world.faults or (self._ignores_stop and value == 0)
        if not (lowers_load and stuck):
            setattr(self._stage, attribute, value)

    def _set_after_remote(self, argument: str) -> None:
        self._off_after_remote = _choice(argument, "OFF", "AUTO")

    def _set_mode(self, argument: str) -> None:
        if not _choice(argument, "UIP", "UIR"):
            raise ScpiError(-200, "Execution error")  # the model has no resistance mode

    def _set_timeout(self, argument: str) -> None:
        self._timeout_s = number(argument, 1, 36_000)
        self._restart_watchdog()

    def _set_monitoring(self, argument: str) -> None:
        self._monitoring = _choice(argument, "ON", "OFF")
        self._restart_watchdog()

    def _restart_watchdog(self) -> None:
        if self._monitoring and self._remote:
            self._stage.watchdog.arm(self.world.now_s, self._timeout_s)
        else:
            self._stage.watchdog.disarm()


def _choice(argument: str, yes: str, no: str) -> bool:
    if argument not in (yes, no):
        raise ScpiError(-224, "Illegal parameter value")
    return argument == yes
