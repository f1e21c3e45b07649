"""The 12 V bus against hand arithmetic, and the instruments that load a standing car.

The converter gives 14 V at 90 % efficiency. The battery has 12 mΩ, and rests at 11.8 to 12.7 V.
The car's electronics take 100 W.
"""

import pytest

from evcell_simulators.instruments.dc_load import DcLoad
from evcell_simulators.instruments.field_io import AccessoryInterface, Tap
from evcell_simulators.instruments.modbus import ModbusError
from evcell_simulators.physics.low_voltage import ElectronicLoad, LowVoltageBus
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import LowVoltage, load_vehicle

READ_DISCRETE, READ_HOLDING, READ_INPUT, WRITE_COIL, WRITE_REGISTER = 2, 3, 4, 5, 6


def bus_with(*set_a, floor_v=0.0):
    """A converter of 100 A, and a battery of 50 Ah."""
    bus = LowVoltageBus(LowVoltage(dcdc_rating_w=1400, battery_ah=50))
    bus.units = [ElectronicLoad(True, amps, floor_v) for amps in set_a]
    bus.units_connected = True
    return bus


def settle(bus, *, ready, outlet_live=False):
    bus.settle(converting=ready, awake=ready, outlet_live=outlet_live)


@pytest.fixture
def world():
    world = World(load_vehicle("ex30"), lambda: 0.0)
    with world.change():
        world.car.key_on = world.car.low_voltage.units_connected = True
    return world


def test_the_converter_carries_a_load_at_the_cost_of_the_pack():
    bus = bus_with(20, 25)
    settle(bus, ready=True)
    bus.step(3600)
    assert (bus.voltage_v, bus.load_a, bus.charge) == (14, 45, 1)
    assert bus.from_pack_w == pytest.approx(700)


def test_the_battery_makes_up_what_the_converter_lacks():
    bus = bus_with(60, 60)
    settle(bus, ready=True)
    assert bus.converter_overloaded
    assert bus.voltage_v == pytest.approx(12.374, abs=0.001)  # 120 + 7.14 - 100 A through 12 mΩ


def test_the_battery_alone_sags_drains_and_is_recharged():
    bus = bus_with(25)
    settle(bus, ready=False)
    assert (bus.voltage_v, bus.from_pack_w) == (pytest.approx(12.4), 0)
    bus.step(3600)
    settle(bus, ready=False)
    assert (bus.charge, bus.voltage_v) == pytest.approx((0.5, 11.95))
    settle(bus, ready=True)
    bus.step(3600)
    assert bus.charge == pytest.approx(0.7)  # by 10 A


def test_units_together_take_no_more_than_keeps_the_bus_at_their_floor():
    bus = bus_with(20, 20, floor_v=12.4)
    settle(bus, ready=False)
    assert (bus.load_a, bus.voltage_v) == pytest.approx((25, 12.4))


def test_a_fixed_load_follows_the_outlet_and_knows_no_floor():
    bus = bus_with()
    bus.outlet_load_w, bus.charge = 700, 0.0
    settle(bus, ready=False)
    assert not bus.loaded
    settle(bus, ready=False, outlet_live=True)
    assert bus.loaded_by_cell
    assert (bus.load_a, bus.voltage_v) == pytest.approx((50, 11.2))


def test_a_load_keeps_to_its_range_and_trips_above_350_w(world):
    load = DcLoad(world, 1)
    load.handle(":SOUR:CURR:LEV:IMM 5;:SOUR:CURR:LEV:IMM 7")
    assert load.handle(":SYST:ERR?").startswith("-222")
    assert float(load.handle(":SOUR:CURR:RANG 60;:SOUR:CURR:LEV:IMM?")) == 0
    load.handle(":SOURce:CURRent:LEVel:IMMediate 24.9;:SOUR:INP:STAT 1")
    assert load.handle(":SOUR:CURR:RANG MIN;:SYST:ERR?").startswith("-221")
    assert float(load.handle(":MEAS:CURR?")) == pytest.approx(24.9, abs=0.02)
    load.handle(":SOUR:CURR:LEV:IMM 25.1")
    assert world.car.low_voltage.load_a == 0
    assert load.handle(":SOUR:INP:STAT?") == "0"


def test_the_accessory_interface_neither_sees_nor_undoes_the_operator_while_idle(world):
    interface, car = AccessoryInterface(world), world.car
    car.accessory_share = 1.0
    interface.write(WRITE_REGISTER, 0, [0])
    assert (interface.read(READ_HOLDING, 0, 1), car.accessory_share) == ([0], 1)
    for level, share in ((1, 1 / 3), (2, 1), (0, 0)):
        interface.write(WRITE_REGISTER, 0, [level])
        assert (interface.read(READ_HOLDING, 0, 1), car.accessory_share) == ([level], share)
    with pytest.raises(ModbusError):
        interface.write(WRITE_REGISTER, 0, [3])


def test_the_tap_reports_its_contacts_and_the_bus_beyond_them(world):
    tap = Tap(world)
    assert tap.read(READ_DISCRETE, 0, 1) == [0]
    assert tap.read(READ_INPUT, 0, 1) == [pytest.approx(10 * world.car.pack.voltage_v, abs=4)]
    tap.write(WRITE_COIL, 0, [1])
    assert tap.read(READ_DISCRETE, 0, 1) == [1]
    with world.change():
        world.faults.add("tap-drops")
        world.car.switch_off()
    assert tap.read(READ_DISCRETE, 0, 1) == tap.read(READ_INPUT, 0, 1) == [0]
