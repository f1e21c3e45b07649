"""The junction box's I/O, with the registers and the watchdog of a WAGO 750 coupler.

Outputs 0 and 1 drive the positive and negative coils. Inputs 0 and 1 are their normally closed
mirror contacts, 2 is the e-stop loop and 3 the mains relay.
"""

from collections.abc import Mapping

from evcell_simulators.instruments import modbus
from evcell_simulators.instruments.modbus import ModbusError, ModbusInstrument
from evcell_simulators.physics.world import World

_TIME, _MASK, _TRIGGER, _STATUS, _SIMPLE_STOP, _ALTERNATIVE = 4096, 4097, 4099, 4102, 4104, 4106


class ContactorIo(ModbusInstrument):
    silenced_by = frozenset({"io-silent"})
    functions = frozenset({1, 2, 3, 5, 6})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._watchdog = world.circuit.coil_watchdog
        self._started = False
        self._registers = {_TIME: 0, _MASK: 0xFFFF, _TRIGGER: 0, _ALTERNATIVE: 0}

    def admit(self, function: int, address: int, count: int) -> None:
        if self._watchdog.expired and (function, address) != (modbus.WRITE_REGISTER, _SIMPLE_STOP):
            raise ModbusError(modbus.DEVICE_FAILURE)
        if self._registers[_ALTERNATIVE] or self._registers[_MASK] >> (function - 1) & 1:
            self._watchdog.feed(self.world.now_s)

    def table(self, function: int) -> Mapping[int, int]:
        circuit, faults = self.world.circuit, self.world.faults
        if function == modbus.READ_DISCRETE_INPUTS:
            return {
                0: not circuit.positive_closed,
                1: not circuit.negative_closed,
                2: "estop" not in faults,
                3: "mains-loss" not in faults,
            }
        if function == modbus.READ_COILS:
            return {512: circuit.positive_coil, 513: circuit.negative_coil}
        return self._registers | {_STATUS: int(self._started)}

    def store(self, function: int, address: int, value: int) -> None:
        if function == modbus.WRITE_COIL:
            self._set_output(address, bool(value))
        elif address == _SIMPLE_STOP:
            self._stop_watchdog(value)
        elif address == _TRIGGER:
            self._trigger(value)
        elif address not in self._registers:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        elif self._started:
            raise ModbusError(modbus.ILLEGAL_VALUE)
        else:
            self._registers[address] = value

    def _set_output(self, address: int, on: bool) -> None:
        if address > 1:
            raise ModbusError(modbus.ILLEGAL_ADDRESS)
        with self.world.change():
            if address == 0:
                self.world.circuit.positive_coil = on
            else:
                self.world.circuit.negative_coil = on

    def _trigger(self, value: int) -> None:
        if self._started and value != self._registers[_TRIGGER]:
            self._watchdog.feed(self.world.now_s)
        elif not self._started and value and self._registers[_TIME]:
            self._started = True
            self._watchdog.arm(self.world.now_s, self._registers[_TIME] / 10)
        self._registers[_TRIGGER] = value

    def _stop_watchdog(self, value: int) -> None:
        if value not in (0xAA55, 0x55AA):
            raise ModbusError(modbus.ILLEGAL_VALUE)
        self._started = False
        self._watchdog.disarm()
