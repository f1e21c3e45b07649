"""A power analyzer that speaks the SCPI of a Yokogawa WT.

Element 1 is at the battery and element 2 at the charge port. Element 2 is wired the other way
round, so it shows a discharge as negative. A battery's further packs are on the elements from 3.
"""

from collections.abc import Callable
from functools import partial

from evcell_simulators.instruments.base import Sensor
from evcell_simulators.instruments.scpi import ScpiError, ScpiInstrument, spellings
from evcell_simulators.physics.world import World

_VOLTAGE, _CURRENT, _POWER, _ENERGY, _CHARGE = range(5)
_FUNCTIONS = {"UDC": _VOLTAGE, "IDC": _CURRENT, "P": _POWER, "WH": _ENERGY, "AH": _CHARGE}
_RATES = ("50MS", "100MS", "250MS", "500MS", "1S", "2S", "5S", "10S", "20S")
_MAX_ITEMS = 32
_COMMON_GAIN_ERROR = 2e-4
_PACKS_DIFFER_BY = 0.02  # each carries that much less than the one before
_DRIFT_PER_S, _MAX_DRIFT = 0.01, 0.25


class _Element:
    def __init__(self, world: World, name: str, gain: float) -> None:
        self._voltmeter = Sensor(world, f"{name} voltage", gain_error=2e-5, noise=0.005)
        self._ammeter = Sensor(world, f"{name} current", gain_error=2e-5, noise=0.001)
        self._gain = gain
        self._true_wh = self._true_ah = 0.0
        self.energy_wh = self.charge_ah = 0.0

    def integrate(self, true_wh: float, true_ah: float, drift: float, running: bool) -> None:
        """Catch up with the model's own counters, so that no energy is missed between polls."""
        if running:
            gain = self._gain * self._ammeter.gain * drift
            self.energy_wh += (true_wh - self._true_wh) * gain * self._voltmeter.gain
            self.charge_ah += (true_ah - self._true_ah) * gain
        self._true_wh, self._true_ah = true_wh, true_ah

    def measure(self, true_v: float, true_a: float, drift: float) -> tuple[float, ...]:
        voltage_v = self._voltmeter.read(true_v)
        current_a = self._ammeter.read(true_a) * self._gain * drift
        return voltage_v, current_a, voltage_v * current_a, self.energy_wh, self.charge_ah


class Analyzer(ScpiInstrument):
    silenced_by = frozenset({"analyzer-silent"})
    unknown_header = (113, "Undefined header")

    def __init__(self, world: World) -> None:
        gain = Sensor(world, "analyzer", gain_error=_COMMON_GAIN_ERROR, noise=0).gain
        weights = [1 - _PACKS_DIFFER_BY * n for n in range(world.car.vehicle.battery.packs)]
        self._packs = [
            _Element(world, f"analyzer battery{n or ''}", gain * (weight / sum(weights)))
            for n, weight in enumerate(weights)
        ]
        self._port = _Element(world, "analyzer port", -gain)
        self._elements = [str(n + 1) for n in range(len(self._packs) + 1)]
        self._headers = True
        self._state = "RESET"
        self._items: list[tuple[int, int] | None] = [None] * _MAX_ITEMS  # element, function
        self._item_count = 15
        self._held: str | None = None
        self._drift = 1.0
        self._drifting_since_s: float | None = None
        commands: dict[str, Callable[[str], None]] = {
            "COMMunicate:HEADer": self._set_headers,
            "NUMeric:FORMat": partial(_require, ("ASCii",)),
            "NUMeric:HOLD": self._set_hold,
            "NUMeric:NORMal:NUMber": self._set_item_count,
            "RATE": partial(self._set_while_reset, _RATES),
            "INTEGrate:MODE": partial(self._set_while_reset, ("NORMal",)),
            "INTEGrate:STARt": partial(self._move, ("RESET", "STOP"), "START"),
            "INTEGrate:STOP": partial(self._move, ("START",), "STOP"),
            "INTEGrate:RESet": partial(self._move, ("RESET", "STOP"), "RESET"),
        }
        for index in range(_MAX_ITEMS):
            commands[f"NUMeric:NORMal:ITEM{index + 1}"] = partial(self._set_item, index)
        queries = {
            "*IDN": lambda: "YOKOGAWA,WT (simulated),0000000001,F1.00",
            "STATus:ERRor": self.next_error,
            "NUMeric:NORMal:VALue": lambda: self._held or self._values(),
            "INTEGrate:STATe": lambda: ":INTEGRATE:STATE " * self._headers + self._state,
        }
        super().__init__(world, queries, commands)
        world.listeners.append(self._notice_drift)

    def _notice_drift(self) -> None:
        if self._drifting_since_s is None and "analyzer-drift" in self.world.faults:
            self._drifting_since_s = self.world.now_s
            self.on_traffic()  # what came before is counted without the drift

    def on_traffic(self) -> None:
        world, running = self.world, self._state == "START"
        if self._drifting_since_s is not None:
            self._drift = 1 + min((world.now_s - self._drifting_since_s) * _DRIFT_PER_S, _MAX_DRIFT)
        for pack in self._packs:
            pack.integrate(world.car.pack.out_wh, world.car.pack.out_ah, self._drift, running)
        self._port.integrate(world.port_wh, world.port_ah, self._drift, running)

    def _values(self) -> str:
        pack, circuit = self.world.car.pack, self.world.circuit
        items = self._items[: self._item_count]
        if "analyzer-overrange" in self.world.faults:
            return ",".join("INF" if item else "NAN" for item in items)
        measured = [e.measure(pack.voltage_v, pack.current_a, self._drift) for e in self._packs]
        port = self._port.measure(circuit.vehicle_side_v, circuit.current_a, self._drift)
        measured.insert(1, port)
        return ",".join([f"{measured[item[0]][item[1]]:.5E}" if item else "NAN" for item in items])

    def _set_headers(self, argument: str) -> None:
        self._headers = _is_on(argument)

    def _set_hold(self, argument: str) -> None:
        self._held = self._values() if _is_on(argument) else None

    def _set_item(self, index: int, argument: str) -> None:
        function, _, element = argument.partition(",")
        if function not in _FUNCTIONS or element not in self._elements:
            raise ScpiError(224, "Illegal parameter value")
        self._items[index] = (self._elements.index(element), _FUNCTIONS[function])

    def _set_item_count(self, argument: str) -> None:
        if not (argument.isdecimal() and 1 <= int(argument) <= _MAX_ITEMS):
            raise ScpiError(222, "Data out of range")
        self._item_count = int(argument)

    def _set_while_reset(self, choices: tuple[str, ...], argument: str) -> None:
        if self._state != "RESET":
            raise ScpiError(221, "Setting conflict")
        _require(choices, argument)

    def _move(self, allowed_from: tuple[str, ...], state: str, argument: str) -> None:
        if argument:
            raise ScpiError(108, "Parameter not allowed")
        if self._state not in allowed_from:
            raise ScpiError(221, "Setting conflict")
        self._state = state
        if state == "RESET":
            for element in (*self._packs, self._port):
                element.energy_wh = element.charge_ah = 0.0


def _require(choices: tuple[str, ...], argument: str) -> None:
    if not any(argument in spellings(choice) for choice in choices):
        raise ScpiError(224, "Illegal parameter value")


def _is_on(argument: str) -> bool:
    _require(("ON", "OFF", "1", "0"), argument)
    return argument in ("ON", "1")
