"""A three-phase meter ahead of the switched outlet, with the registers of an Eastron SDM630."""

from collections.abc import Mapping

from evcell_simulators.instruments import modbus
from evcell_simulators.instruments.base import Sensor
from evcell_simulators.instruments.modbus import ModbusError, ModbusInstrument, float_words
from evcell_simulators.physics.world import World

_MAINS_V = 230.0
_EARLIER_KWH = 1234.5  # the counter cannot be reset


class AcMeter(ModbusInstrument):
    functions = frozenset({modbus.READ_HOLDING, modbus.READ_INPUT})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._voltmeter = Sensor(world, "AC voltage", gain_error=1e-3, noise=0.2)
        self._wattmeter = Sensor(world, "AC power", gain_error=1e-3, noise=0.2)
        self._inputs = dict.fromkeys(range(80), 0)

    def admit(self, function: int, address: int, count: int) -> None:
        if address % 2 or count % 2:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        if count > 80:
            raise ModbusError(modbus.ILLEGAL_VALUE)

    def table(self, function: int) -> Mapping[int, int]:
        if function == modbus.READ_HOLDING:
            return {64512: 0, 64513: 1}
        car = self.world.car
        imported_kwh = _EARLIER_KWH + car.ac_energy_wh * self._wattmeter.gain / 1000
        self._inputs |= float_words(0, self._voltmeter.read(_MAINS_V))
        self._inputs |= float_words(
            52, self._wattmeter.read(car.ac_power_w) if car.ac_power_w else 0
        )
        self._inputs |= float_words(72, round(imported_kwh, 3))
        return self._inputs
