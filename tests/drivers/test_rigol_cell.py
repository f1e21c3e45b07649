"""The DL3000 driver against simulated units on a car's 12 V bus."""

import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.driver_rig import build
from evcell_drivers.links import DeviceError
from evcell_simulators.clock import run_virtual
from evcell_simulators.instruments.dc_load import DcLoad
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import load_vehicle

CAR = load_vehicle("ex30")
FLOOR_V = 12.0


class Cable:
    """A link to one unit, which a test can cut."""

    def __init__(self, instrument):
        self.instrument = instrument
        self.cut = False

    async def open(self):
        pass

    async def write(self, line):
        await asyncio.sleep(0.005)
        return None if self.cut or self.instrument.silent else self.instrument.handle(line)

    async def query(self, line):
        if (reply := await self.write(line)) is None:
            await asyncio.sleep(0.5)
            raise DeviceError("no answer")
        return reply


class Bank:
    """DL3031As with these settings, on a car that is ready to drive, so at 14 V."""

    def __init__(self, *units):
        self.world = World(CAR, asyncio.get_running_loop().time)
        self.bus = self.world.car.low_voltage
        self.cables = [Cable(DcLoad(self.world, number)) for number in range(len(units))]
        tables = [{"resource": str(number)} | unit for number, unit in enumerate(units)]
        self.load = build("lv_load", self, "rigol-dl3000", units=tables)
        with self.world.change():
            self.world.car.key_on = self.bus.units_connected = True
        self.totals_a = []
        self.world.listeners.append(lambda: self.totals_a.append(self.bus.load_a))

    def visa(self, settings):
        return self.cables[int(settings.resource)]

    @property
    def currents_a(self):
        return [unit.current_a for unit in self.bus.units]

    def set_at_the_panels(self, *lines):
        for cable in self.cables:
            for line in lines:
                cable.instrument.handle(line)

    def turn_key(self, on):
        with self.world.change():
            self.world.car.key_on = on


def on_bank(*units, connected=True):
    def decorate(scenario):
        async def main():
            bank = Bank(*units)
            if connected:
                await bank.load.connect()
            await scenario(bank)

        return lambda: run_virtual(main())

    return decorate


@on_bank({}, {"max_power_w": 175}, {"max_current_a": 4.75})
async def test_unequal_units_share_by_what_each_can_take(bank):
    # 95 % of 350 W at 14 V is 23.75 A. So the shares are 10 : 5 : 2.
    await bank.load.sink_current(34, FLOOR_V)
    assert bank.currents_a == pytest.approx([20, 10, 4], abs=0.02)
    expected = {"voltage_v": 14, "current_a": 34, "power_w": 476, "output_on": 1}
    assert await bank.load.poll() == pytest.approx(expected, rel=0.002)

    before_a = bank.currents_a
    with pytest.raises(DeviceError, match=r"41 A is outside the 0 to 40\.[34]"):
        await bank.load.sink_current(41, FLOOR_V)
    assert bank.currents_a == before_a


@settings(deadline=None, max_examples=60)
@given(
    st.lists(st.tuples(st.floats(1, 60), st.floats(20, 350)), min_size=1, max_size=5), st.booleans()
)
def test_all_that_the_ratings_offer_is_taken_within_every_unit_s_own(limits, converting):
    @on_bank(*({"max_current_a": amps, "max_power_w": watts} for amps, watts in limits))
    async def scenario(bank):
        bank.turn_key(converting)
        offer, voltage_v = bank.load.ratings, (await bank.load.poll())["voltage_v"]
        wanted_a = min(offer.current_a, offer.power_w / voltage_v)
        await bank.load.sink_current(wanted_a, 10)
        assert sum(bank.currents_a) == pytest.approx(wanted_a, abs=0.005)
        for current_a, (amps, watts) in zip(bank.currents_a, limits, strict=True):
            assert current_a <= amps + 1e-6
            assert current_a * voltage_v < watts

    scenario()


@on_bank({}, {}, {}, connected=False)
async def test_what_was_left_on_the_panels_is_neither_touched_by_connecting_nor_drawn(bank):
    bank.set_at_the_panels(":SOUR:CURR:RANG 60", ":SOUR:CURR:LEV:IMM 24", ":SOUR:INP:STAT ON")
    await bank.load.connect()
    assert bank.currents_a == [24, 24, 24]
    bank.set_at_the_panels(":SOUR:INP:STAT OFF")
    bank.totals_a.clear()
    await bank.load.sink_current(6, FLOOR_V)
    assert max(bank.totals_a) == pytest.approx(6, abs=0.005)


@on_bank({"max_current_a": 20}, {})
async def test_a_change_neither_overshoots_nor_drops_out_though_the_shares_move(bank):
    bank.turn_key(False)  # the second unit can take more at 12.7 V, and the first cannot
    await bank.load.sink_current(30, 10)
    bank.turn_key(True)
    first_a = bank.currents_a[0]
    bank.totals_a.clear()
    await bank.load.sink_current(30, 10)
    assert bank.currents_a[0] > first_a + 0.5
    assert 29 < min(bank.totals_a) <= max(bank.totals_a) <= 30


@on_bank({}, {})
async def test_a_unit_that_trips_as_the_voltage_rises_stays_off_until_made_safe(bank):
    bank.turn_key(False)
    await bank.load.sink_current(52, 10)  # 330 W each at 12.7 V, and 364 W at 14 V
    bank.turn_key(True)
    assert (await bank.load.poll())["output_on"] == 0
    with pytest.raises(DeviceError, match="turned its input off"):
        await bank.load.sink_current(10, 10)
    assert bank.currents_a == [0, 0]
    await bank.load.make_safe()
    await bank.load.sink_current(10, 10)
    assert bank.currents_a == pytest.approx([5, 5], abs=0.01)


@on_bank({})
async def test_unconnected_leads_do_not_raise_the_limit(bank):
    with bank.world.change():
        bank.bus.units_connected = False
    assert (await bank.load.poll())["voltage_v"] == pytest.approx(0, abs=0.01)
    with pytest.raises(DeviceError, match=r"0 to 27\.71 A .* at 12\.0 V"):
        await bank.load.sink_current(30, FLOOR_V)


@on_bank({}, {}, {}, connected=False)
async def test_a_dead_unit_neither_delays_nor_spares_the_rest(bank):
    bank.set_at_the_panels(":SOUR:CURR:LEV:IMM 5", ":SOUR:INP:STAT ON")
    bank.cables[0].cut = True
    for call in (bank.load.connect, bank.load.poll):
        with pytest.raises(DeviceError, match="no answer"):
            await call()
    stop = asyncio.create_task(bank.load.make_safe())
    await asyncio.sleep(0.01)
    assert bank.currents_a == [5, 0, 0]
    with pytest.raises(DeviceError, match="no answer"):
        await stop


@on_bank({}, {})
async def test_nothing_is_turned_on_unless_every_unit_is_ready(bank):
    bank.cables[1].cut = True
    with pytest.raises(DeviceError, match="no answer"):
        await bank.load.sink_current(10, FLOOR_V)
    assert bank.currents_a == [0, 0]


@on_bank({}, {})
async def test_a_stop_wins_at_whatever_point_it_overtakes_a_command(bank):
    overtaken = 0
    for step in range(70):
        commands = asyncio.gather(
            *(bank.load.sink_current(amps, FLOOR_V) for amps in (10, 20)), return_exceptions=True
        )
        await asyncio.sleep(0.001 + step * 0.0025)
        await bank.load.make_safe()
        errors = [str(error) for error in await commands if error]
        assert all("overtaken" in error for error in errors)
        assert bank.currents_a == [0, 0]
        overtaken += bool(errors)
    assert 40 < overtaken < 70


@on_bank({}, {}, connected=False)
async def test_one_unit_under_two_names_is_refused(bank):
    bank.cables[1].instrument = bank.cables[0].instrument
    with pytest.raises(DeviceError, match=r"^1: has the serial number of 0"):
        await bank.load.connect()


@on_bank({}, {})
async def test_the_silent_fault_leaves_the_current_flowing(bank):
    await bank.load.sink_current(20, FLOOR_V)
    bank.world.faults.add("lv-load-silent")
    with pytest.raises(DeviceError, match="no answer; no answer"):
        await bank.load.make_safe()
    assert bank.bus.load_a == pytest.approx(20, abs=0.005)


@pytest.mark.parametrize(("floor_v", "left"), [(12.25, 0.5), (0, 0)])
def test_von_holds_the_battery_with_nobody_talking(floor_v, left):
    @on_bank({}, {}, {})
    async def scenario(bank):
        await bank.load.sink_current(54, floor_v)
        bank.turn_key(False)
        await asyncio.sleep(6 * 3600)
        bank.world.advance()
        assert bank.bus.charge == pytest.approx(left, abs=0.01)  # 12.25 V is half of 11.8 to 12.7

    scenario()
