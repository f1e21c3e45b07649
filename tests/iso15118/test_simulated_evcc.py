"""The simulated vehicle, against the charger and the physical model."""

import asyncio
import functools
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from evcell_drivers.links.wire import WireLinks
from evcell_drivers.roles import LinkStage
from evcell_simulators.evcc import run_evcc
from evcell_simulators.faults import inject
from iso15118.rig import OFFER, Rig, now_s, virtual

TICK_S = 0.05


class Cell(Rig):
    """Just enough of a test cell to lead the vehicle through a discharge."""

    @asynccontextmanager
    async def with_vehicle(self, dial=None, **options):
        await self.open()
        self.circuit = self.world.circuit
        vehicle = asyncio.create_task(run_evcc(self.world, dial or self.bench.dial, **options))
        try:
            yield self
        finally:
            vehicle.cancel()
            with suppress(asyncio.CancelledError):
                await vehicle
            await self.charger.make_safe()
            await self.charger.disconnect()

    def set(self, part, **values):
        with self.world.change():
            vars(part).update(values)

    def invite(self):
        for watchdog in (self.circuit.coil_watchdog, self.circuit.cycler.watchdog):
            watchdog.arm(self.world.now_s, 3600)
        self.set(self.world.car, discharge_mode=True)
        self.set(self.circuit, positive_coil=True, negative_coil=True, lock_coil=True)
        self.set(self.circuit, plugged=True, duty_percent=5)

    async def wait(self, duration_s):
        end_s = now_s() + duration_s
        while now_s() < end_s:
            await asyncio.sleep(TICK_S)
            self.world.advance()
            self.charger.report(self.circuit.vehicle_side_v, self.circuit.current_a)

    async def reach(self, stage, within_s=10):
        async with asyncio.timeout(within_s):
            while await self.stage() < stage:
                await self.wait(TICK_S / 2)
        assert await self.stage() is stage, self.charger.failure

    async def pre_charge(self, short_by_v):
        self.invite()
        await self.reach(LinkStage.CABLE_CHECK)
        assert self.circuit.pilot_state == "C"
        self.charger.pass_cable_check()
        await self.reach(LinkStage.PRE_CHARGE)
        voltage_v = (await self.charger.poll())["target_voltage_v"] - short_by_v
        self.set(self.circuit.cycler, output_on=True, voltage_v=voltage_v, source_a=2, source_w=900)

    async def discharge(self):
        await self.pre_charge(short_by_v=2)
        await self.reach(LinkStage.TRANSFER)
        self.set(self.circuit.cycler, voltage_v=0, source_a=0, sink_a=100, sink_w=10_000)
        await self.wait(0.3)
        assert self.circuit.current_a > 20

    def unload(self):
        self.set(self.circuit.cycler, output_on=False)

    async def stop_in_good_order(self, within_s=10):
        await self.reach(LinkStage.STOPPING, within_s)
        await self.wait(0.3)
        assert self.circuit.inlet_closed
        self.unload()
        await self.reach(LinkStage.ENDED)
        assert not self.circuit.inlet_closed
        assert self.circuit.pilot_state == "B"
        assert self.circuit.vehicle_side_v < 60
        assert self.world.audit.violations == []


@virtual
async def test_it_speaks_from_its_pack_and_stops_when_told():
    async with Cell().with_vehicle() as cell:
        pack = cell.world.car.pack
        cell.set(pack, soc=0.5)
        await cell.discharge()
        assert await cell.charger.poll() == {
            "stage": LinkStage.TRANSFER,
            "soc_percent": 50,
            "voltage_v": pytest.approx(400 - 25.5 * 0.06, abs=0.1),
            "target_voltage_v": 400,
            "min_voltage_v": 312,
            "max_voltage_v": 448,
            "discharge_limit_w": 300_000,
            "discharge_limit_a": 1000,
            "charge_limit_w": 150_000,
            "charge_limit_a": 1000,
            "limit_is_live": 1,
            "charging_complete": 0,
            "target_current_a": None,
            "charge_target_v": None,
        }
        cell.charger.request_stop()
        await cell.stop_in_good_order()


def test_a_discharge_over_loopback_tcp():
    async def main():
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        dial = functools.partial(
            asyncio.get_running_loop().create_connection, host="127.0.0.1", port=port
        )
        async with Cell(WireLinks(), port=port, charge_loop_timeout_s=5).with_vehicle(dial) as cell:
            await cell.discharge()
            cell.charger.request_stop()
            await cell.stop_in_good_order()

    asyncio.run(main())


@virtual
async def test_it_stops_by_itself_near_empty_having_announced_its_limit():
    async with Cell(charge_loop_timeout_s=2).with_vehicle(loop_period_s=1) as cell:
        cell.set(cell.world.car.pack, soc=0.006)
        await cell.discharge()
        await cell.stop_in_good_order(within_s=60)
        # The limit is the 12,447 W road load at an SOC of 2 %, and so a quarter of that at 0.5 %.
        limit_w = (await cell.charger.poll())["discharge_limit_w"]
        assert 12_447 / 4 - 30 < limit_w <= 12_447 / 4 + 1


@pytest.mark.parametrize("mode_first", [True, False])
@virtual
async def test_it_needs_both_the_invitation_and_discharge_mode(mode_first):
    async with Cell().with_vehicle() as cell:
        changes = [
            lambda: cell.set(cell.circuit, plugged=True, duty_percent=5),
            lambda: cell.set(cell.world.car, discharge_mode=True),
        ]
        changes.pop(mode_first)()
        idle_since_s = cell.world.now_s
        await asyncio.sleep(3 * 86_400)
        assert cell.charger.failure.code == "vehicle-absent"
        cell.charger.open_link(OFFER)
        assert cell.world.now_s == idle_since_s  # it has not even looked
        changes.pop()()
        await cell.reach(LinkStage.CABLE_CHECK)


@virtual
async def test_it_tries_again_only_on_a_new_invitation():
    async with Cell().with_vehicle() as cell:
        inject(cell.world, "vehicle-no-bpt")
        cell.invite()
        await cell.reach(LinkStage.FAILED)
        assert cell.charger.failure.code == "handshake-failed"
        cell.charger.open_link(OFFER)
        await cell.wait(30)
        assert await cell.stage() is LinkStage.WAITING
        cell.set(cell.circuit, duty_percent=100, plugged=False)
        await cell.discharge()


@virtual
async def test_it_dials_again_while_nobody_listens():
    async with Cell().with_vehicle() as cell:
        await cell.charger.disconnect()
        cell.invite()
        await cell.wait(3)
        await cell.charger.connect()
        await cell.reach(LinkStage.CABLE_CHECK)


@virtual
async def test_it_does_not_close_onto_the_wrong_voltage():
    async with Cell().with_vehicle() as cell:
        await cell.pre_charge(short_by_v=21)
        await cell.wait(9)
        assert not cell.circuit.inlet_closed
        await cell.reach(LinkStage.FAILED)
        await cell.wait(0.3)
        assert cell.circuit.pilot_state == "B"


@virtual
async def test_it_stops_early_in_the_loop():
    async with Cell().with_vehicle() as cell:
        await cell.discharge()
        inject(cell.world, "vehicle-stops")
        await cell.stop_in_good_order()


@pytest.mark.parametrize("stage", [LinkStage.SETUP, LinkStage.CABLE_CHECK, LinkStage.PRE_CHARGE])
@virtual
async def test_it_stops_early_before_the_loop(stage):
    async with Cell().with_vehicle() as cell:
        cell.invite()
        if stage is LinkStage.PRE_CHARGE:
            cell.charger.pass_cable_check()
        await cell.reach(stage)
        inject(cell.world, "vehicle-stops")
        await cell.reach(LinkStage.ENDED, within_s=0.5)
        assert cell.circuit.pilot_state == "B"


@virtual
async def test_a_silent_vehicle_stays_connected_to_the_pack():
    async with Cell().with_vehicle() as cell:
        await cell.discharge()
        inject(cell.world, "vehicle-silent")
        await cell.reach(LinkStage.FAILED, within_s=0.6)
        assert cell.charger.failure.code == "vehicle-silent"
        cell.unload()
        await cell.wait(100)
        assert cell.circuit.inlet_closed


@virtual
async def test_unplugging_drops_the_connection():
    async with Cell().with_vehicle() as cell:
        await cell.discharge()
        inject(cell.world, "vehicle-unplugged")
        await cell.reach(LinkStage.FAILED, within_s=0.1)
        assert cell.charger.failure.code == "vehicle-disconnected"


@pytest.mark.parametrize(
    ("unloads", "violations"), [(True, []), (False, ["the vehicle had to open under load"])]
)
@virtual
async def test_without_a_charger_it_gives_the_current_five_seconds(unloads, violations):
    async with Cell().with_vehicle() as cell:
        await cell.discharge()
        await cell.charger.make_safe()
        await cell.wait(4.5)
        assert cell.circuit.inlet_closed
        if unloads:
            cell.unload()
        await cell.wait(0.2 if unloads else 0.8)
        assert not cell.circuit.inlet_closed
        assert cell.world.audit.violations == violations


@virtual
async def test_welding_detection_gives_up_after_five_seconds():
    async with Cell().with_vehicle() as cell:
        await cell.discharge()
        inject(cell.world, "inlet-welded")
        cell.unload()
        cell.charger.request_stop()
        await cell.wait(4.9)
        assert await cell.stage() is LinkStage.STOPPING
        await cell.reach(LinkStage.ENDED, within_s=0.6)
        assert cell.circuit.vehicle_side_v > 400
