"""Small Modbus devices of no particular make, for the mapped driver to be set up for."""

from collections.abc import Mapping

from evcell_simulators.instruments import modbus
from evcell_simulators.instruments.base import Sensor, counts
from evcell_simulators.instruments.modbus import ModbusError, ModbusInstrument, float_words
from evcell_simulators.physics.car import REDUCED_SHARE
from evcell_simulators.physics.world import World

_MISMATCH = 1.05
_ACCESSORY_SHARES = (0.0, REDUCED_SHARE, 1.0)  # by level


class Transducers(ModbusInstrument):
    """Input registers 0 and 1: vehicle and load side in 0.1 V. 2: signed current in 0.01 A."""

    functions = frozenset({modbus.READ_INPUT})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._vehicle_side = Sensor(world, "vehicle-side voltage", gain_error=5e-4, noise=0.05)
        self._load_side = Sensor(world, "load-side voltage", gain_error=5e-4, noise=0.05)
        self._current = Sensor(world, "transducer current", gain_error=1e-3, noise=0.01)

    def table(self, function: int) -> Mapping[int, int]:
        circuit = self.world.circuit
        vehicle_side_v = self._vehicle_side.read(circuit.vehicle_side_v)
        if "voltage-mismatch" in self.world.faults:
            vehicle_side_v *= _MISMATCH
        return {
            0: counts(vehicle_side_v, 0.1),
            1: counts(self._load_side.read(circuit.load_side_v), 0.1),
            2: counts(self._current.read(circuit.current_a), 0.01, -0x8000, 0x7FFF) & 0xFFFF,
        }


class PilotController(ModbusInstrument):
    """Holding register 0: the duty cycle in 0.1 %. 1: the state, as a letter."""

    functions = frozenset({modbus.READ_HOLDING, modbus.WRITE_REGISTER})

    def table(self, function: int) -> Mapping[int, int]:
        circuit = self.world.circuit
        return {0: counts(circuit.duty_percent, 0.1), 1: ord(circuit.pilot_state)}

    def store(self, function: int, address: int, value: int) -> None:
        if address != 0:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        if value > 1000:
            raise ModbusError(modbus.ILLEGAL_VALUE)
        with self.world.change():
            self.world.circuit.duty_percent = value / 10


class PlugLock(ModbusInstrument):
    """Coil 0 drives the lock, and discrete input 0 is its feedback."""

    functions = frozenset({modbus.READ_DISCRETE_INPUTS, modbus.WRITE_COIL})

    def table(self, function: int) -> Mapping[int, int]:
        return {0: self.world.circuit.locked}

    def store(self, function: int, address: int, value: int) -> None:
        if address != 0:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        with self.world.change():
            self.world.circuit.lock_coil = bool(value)


class Outlet(ModbusInstrument):
    """Coil 0 switches the AC outlet, and discrete input 0 is its feedback."""

    functions = frozenset({modbus.READ_DISCRETE_INPUTS, modbus.WRITE_COIL})

    def table(self, function: int) -> Mapping[int, int]:
        return {0: self.world.outlet_on}

    def store(self, function: int, address: int, value: int) -> None:
        if address != 0:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        with self.world.change():
            self.world.outlet_on = bool(value)


class AccessoryInterface(ModbusInstrument):
    """Holding register 0: the level, from 0 to 2. It cannot see what the operator does by hand."""

    functions = frozenset({modbus.READ_HOLDING, modbus.WRITE_REGISTER})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._level = 0

    def table(self, function: int) -> Mapping[int, int]:
        return {0: self._level}

    def store(self, function: int, address: int, value: int) -> None:
        if address != 0:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        if value >= len(_ACCESSORY_SHARES):
            raise ModbusError(modbus.ILLEGAL_VALUE)
        if value or self._level:  # an idle interface leaves the operator's setting alone
            with self.world.change():
                self._level, self.world.car.accessory_share = value, _ACCESSORY_SHARES[value]


class Tap(ModbusInstrument):
    """Coil 0 closes it, discrete input 0 is its feedback. Input register 0: the bus in 0.1 V."""

    functions = frozenset({modbus.READ_DISCRETE_INPUTS, modbus.READ_INPUT, modbus.WRITE_COIL})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._voltmeter = Sensor(world, "tap voltage", gain_error=5e-4, noise=0.05)

    def table(self, function: int) -> Mapping[int, int]:
        circuit = self.world.circuit
        if function == modbus.READ_DISCRETE_INPUTS:
            return {0: circuit.tap_closed}
        bus_v = self._voltmeter.read(self.world.car.pack.voltage_v) if circuit.bus_live else 0.0
        return {0: counts(bus_v, 0.1)}

    def store(self, function: int, address: int, value: int) -> None:
        if address != 0:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        with self.world.change():
            self.world.circuit.tap_coil = bool(value)


class Thermometer(ModbusInstrument):
    """Input registers 0 and 1: the room in °C, as a float."""

    functions = frozenset({modbus.READ_INPUT})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._sensor = Sensor(world, "ambient", gain_error=1e-3, noise=0.02)

    def table(self, function: int) -> Mapping[int, int]:
        return float_words(0, round(self._sensor.read(self.world.ambient_c), 2))
