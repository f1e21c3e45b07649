"""An electronic load on the 12 V bus that speaks the SCPI of a Rigol DL3031A.

It plays static constant current only, with Von Latch turned off at its panel.
"""

from collections.abc import Callable
from functools import partial

from evcell_simulators.instruments import scpi
from evcell_simulators.instruments.base import Sensor
from evcell_simulators.instruments.scpi import ScpiError, ScpiInstrument
from evcell_simulators.physics.low_voltage import ElectronicLoad
from evcell_simulators.physics.world import World

RATED_V, RATED_A, RATED_W = 150.0, 60.0, 350.0
_LOW_RANGE_A = 6.0


class DcLoad(ScpiInstrument):
    silenced_by = frozenset({"lv-load-silent"})
    unknown_header = (-113, "Undefined header")

    def __init__(self, world: World, number: int) -> None:
        self._bus = world.car.low_voltage
        self._stage = stage = ElectronicLoad()
        self._bus.units.append(stage)
        self._range_a = _LOW_RANGE_A
        self._remote_sense = False  # the model's leads drop no voltage
        voltmeter = Sensor(world, f"load {number} voltage", gain_error=5e-4, noise=0.002)
        ammeter = Sensor(world, f"load {number} current", gain_error=5e-4, noise=0.002)
        # Each setting's query, and its command.
        settings: dict[str, tuple[Callable[[], str], Callable[[str], None]]] = {
            "SOURce:INPut:STATe": (lambda: f"{stage.input_on:d}", self._set_input),
            "SOURce:FUNCtion": (lambda: "CC", partial(_only, "CURR", "CURRENT")),
            "SOURce:FUNCtion:MODE": (lambda: "FIX", partial(_only, "FIX", "FIXED")),
            "SOURce:TRANsient:STATe": (lambda: "0", partial(_only, "0", "OFF")),
            "SOURce:SENSe": (lambda: f"{self._remote_sense:d}", self._set_sense),
            "SOURce:CURRent:RANGe": (lambda: f"{self._range_a:f}", self._set_range),
            "SOURce:CURRent:LEVel:IMMediate": (lambda: f"{stage.set_a:f}", self._set_level),
            "SOURce:CURRent:VON": (lambda: f"{stage.floor_v:f}", self._set_von),
        }
        queries = {
            "*IDN": lambda: f"RIGOL TECHNOLOGIES,DL3031A,SIMULATED{number:04d},00.01.05.00.01",
            "SYSTem:ERRor": self.next_error,
            "MEASure:VOLTage": lambda: f"{voltmeter.read(self._voltage_v):f}",
            "MEASure:CURRent": lambda: f"{ammeter.read(stage.current_a) * stage.input_on:f}",
        } | {header: query for header, (query, _) in settings.items()}
        commands = {header: command for header, (_, command) in settings.items()}
        super().__init__(world, queries, {"*CLS": lambda _: self.errors.clear(), **commands})
        world.listeners.append(self._protect)

    def on_traffic(self) -> None:
        self._protect()

    @property
    def _voltage_v(self) -> float:
        return self._bus.voltage_v if self._bus.units_connected else 0.0

    def _protect(self) -> None:
        if self._stage.input_on and self._stage.current_a * self._voltage_v > RATED_W:
            self._set_input("OFF")

    def _set_input(self, argument: str) -> None:
        with self.world.change():
            self._stage.input_on = scpi.boolean(argument)

    def _set_sense(self, argument: str) -> None:
        self._remote_sense = scpi.boolean(argument)

    def _set_range(self, argument: str) -> None:
        if self._stage.input_on:
            raise ScpiError(-221, "Settings conflict")
        wanted_a = scpi.number({"MIN": "0", "MAX": "60"}.get(argument, argument), 0, RATED_A)
        range_a = _LOW_RANGE_A if wanted_a <= _LOW_RANGE_A else RATED_A
        if range_a != self._range_a:
            self._range_a, self._stage.set_a = range_a, 0.0

    def _set_level(self, argument: str) -> None:
        with self.world.change():
            self._stage.set_a = scpi.number(argument, 0, self._range_a)

    def _set_von(self, argument: str) -> None:
        with self.world.change():
            self._stage.floor_v = scpi.number(argument, 0, RATED_V)


def _only(spelling: str, other_spelling: str, argument: str) -> None:
    if argument not in (spelling, other_spelling):
        raise ScpiError(-200, "Execution error")
