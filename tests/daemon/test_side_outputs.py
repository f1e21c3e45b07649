"""The loads that have no watchdog, judged by what the physical model went through."""

import asyncio

import pytest

from evcell_drivers.roles import LoadLevel, Reason
from evcell_sequences.run import Halt
from evcell_simulators.clock import run_virtual
from evcell_simulators.faults import inject
from mortal import MemoryStore, MortalCell
from phev_rig import HYBRID, LoadLog, params_for, unpower
from support import alert_codes, assert_safe, car, in_cell, on_state

BY_ROLE = {
    "lv_load": params_for("lv-load"),
    "accessories": params_for("hvac"),
    "switch": params_for("lv-load", fixed_load=True),
}


async def conditioning(virtual, role, after_s):
    """Start a run with that load, and give its task this long into the conditioning."""
    there = asyncio.Event()
    on_state(virtual, "conditioning", lambda _: there.set(), after_s)
    playing = asyncio.create_task(virtual.play("phev-soc", BY_ROLE[role]))
    await asyncio.wait_for(there.wait(), 600)
    return playing


def ignore_off(virtual, role):
    """Give the function that mends it."""
    rack = virtual.bench.rack
    if role != "lv_load":
        rack.modbus_tcp[role].store = lambda *write: None
        return lambda: delattr(rack.modbus_tcp[role], "store")
    unit = rack.scpi_banks[role][1]
    obey = unit.handle
    unit.handle = lambda line: None if line.endswith("STAT OFF") else obey(line)
    return lambda: delattr(unit, "handle")


def test_nothing_is_turned_on_without_a_run_or_beyond_its_rating(tmp_path):
    async def scenario(virtual):
        side, log = virtual.cell.guard.side_outputs, LoadLog(virtual)
        requests = side.set_outlet(True), side.draw_lv(5, 12), side.set_accessories(LoadLevel.FULL)
        for request in requests:
            with pytest.raises(Halt, match="refused"):
                await request
        virtual.cell.guard.permitted = True
        for current_a in (-1, 3 * 60 + 1, float("nan")):
            with pytest.raises(Halt, match="rating"):
                await side.draw_lv(current_a, 12)
        return log.timeline

    assert not any(loads.by_cell for loads in in_cell(tmp_path, HYBRID, scenario))


def test_a_load_that_is_on_is_watched_even_if_no_step_asks_for_that(tmp_path):
    async def scenario(virtual):
        with virtual.world.change():
            virtual.world.car.key_on = virtual.world.car.low_voltage.units_connected = True
        virtual.look_closely()
        virtual.cell.guard.permitted = True
        await virtual.cell.guard.side_outputs.draw_lv(20, 12)
        inject(virtual.world, "lv-load-silent")
        await asyncio.sleep(5)
        return virtual.cell.guard.latched

    assert in_cell(tmp_path, HYBRID, scenario).code == "lv-load-silent"


@pytest.mark.parametrize("role", BY_ROLE)
def test_one_that_will_not_turn_off_latches_and_forbids_a_reset_until_it_does(tmp_path, role):
    async def scenario(virtual):
        log = LoadLog(virtual)
        playing = await conditioning(virtual, role, 10)
        mend = ignore_off(virtual, role)
        await virtual.command("abort")
        code = f"{role.replace('_', '-')}-not-off"
        assert code in alert_codes(await playing)
        assert virtual.cell.guard.latched.code == virtual.cell.guard.warning.code == code
        assert (await virtual.command("reset"))["error"]["code"] == "still-faulted"
        assert log.timeline[-1].by_cell
        mend()
        await asyncio.sleep(60)
        assert (await virtual.command("reset"))["ok"]
        assert not log.timeline[-1].by_cell

    in_cell(tmp_path, HYBRID, scenario)


@pytest.mark.parametrize("role", BY_ROLE)
def test_one_that_falls_silent_while_on_forbids_a_reset(tmp_path, role):
    async def scenario(virtual):
        playing = await conditioning(virtual, role, 10)
        unpower(virtual, role)
        return await playing, await virtual.command("reset")

    result, reset = in_cell(tmp_path, HYBRID, scenario)
    assert result["reason"]["code"] == f"{role.replace('_', '-')}-silent"
    assert "not confirm" in reset["error"]["message"]


def test_one_that_stays_on_does_not_blind_the_guard_to_the_open_circuit(tmp_path):
    async def scenario(virtual):
        playing = await conditioning(virtual, "switch", 10)
        ignore_off(virtual, "switch")
        await virtual.command("abort")
        await playing
        inject(virtual.world, "contactor-welded")
        await asyncio.sleep(45)
        return virtual.cell.guard.warning

    assert "HIGH VOLTAGE MAY REMAIN" in in_cell(tmp_path, HYBRID, scenario).message


@pytest.mark.parametrize("role", ["lv_load", "accessories", "hv_tap"])
def test_one_that_is_unused_and_unpowered_blocks_nothing(tmp_path, role):
    async def scenario(virtual):
        virtual.cell.guard.trip(Reason("estop", "For the reset's sake."))
        assert (await virtual.command("reset"))["ok"]
        result = await virtual.play("dc-discharge", {})
        assert (virtual.cell.guard.latched, virtual.world.circuit.locked) == (None, False)
        return result

    result = in_cell(tmp_path, car(0.05), scenario, prepare=lambda virtual: unpower(virtual, role))
    assert result["valid"]
    assert_safe(result)


# With 50 ms for each request, the 12 V load takes over a second to come on.
@pytest.mark.parametrize(
    ("role", "after_s"),
    [
        *(("lv_load", tenths / 10 + 0.02) for tenths in range(0, 16, 3)),
        *((role, after_s) for role in ("accessories", "switch") for after_s in (0.02, 0.07)),
    ],
)
def test_a_trip_overtakes_a_command_that_is_on_its_way(tmp_path, role, after_s):
    async def scenario(virtual):
        log, loop = LoadLog(virtual), asyncio.get_running_loop()
        side, sent = virtual.cell.guard.side_outputs, asyncio.Event()
        name = {"lv_load": "draw_lv", "accessories": "set_accessories"}.get(role, "set_outlet")
        request = getattr(side, name)

        async def unstoppable(*arguments):  # what has been sent cannot be called back
            sent.set()
            await asyncio.shield(request(*arguments))

        setattr(side, name, unstoppable)
        virtual.bench.links.delays_s[role] = 0.05
        playing = asyncio.create_task(virtual.play("phev-soc", BY_ROLE[role]))
        await sent.wait()
        await asyncio.sleep(after_s)
        tripped_s = loop.time()
        virtual.cell.guard.trip(Reason("estop", "In mid-command."))
        await playing
        await asyncio.sleep(60)
        assert virtual.cell.guard.warning is None
        return log.timeline[-1], tripped_s

    last, tripped_s = in_cell(tmp_path, HYBRID, scenario)
    assert not last.by_cell
    assert last.time_s <= tripped_s + 0.2


def after_sigkill(folder, role, restart_after_s):
    """The daemon dies under load, and the vehicle powers down a minute later. Six hours pass."""

    async def main():
        cell = MortalCell(store, HYBRID)
        async with cell.running():
            playing = await conditioning(cell, role, 10)
            cell.kill()
            playing.cancel()
            asyncio.get_running_loop().call_later(60, inject, cell.world, "vehicle-powers-down")
            if restart_after_s:
                await cell.restart(restart_after_s)
                assert cell.state["reason"]["code"] == "daemon-died"
            await asyncio.sleep(6 * 3600)
            cell.world.advance()
            return cell.world.car.low_voltage.charge

    with MemoryStore(folder) as store:
        return run_virtual(main())


# The model's battery has 45 Ah, from 12.7 V down to 11.8 V. Von is 12.2 V.
@pytest.mark.parametrize(
    ("role", "restart_after_s", "charge"),
    [
        ("lv_load", 5, 1),
        ("switch", 5, 1),
        ("switch", 660, 1 - 760 / 14 * (600 / 3600) / 45),
        ("lv_load", None, (12.2 - 11.8) / (12.7 - 11.8)),
        ("switch", None, 0),
    ],
)
def test_what_the_12_v_battery_is_left_with_after_a_sigkill(
    tmp_path, role, restart_after_s, charge
):
    assert after_sigkill(tmp_path, role, restart_after_s) == pytest.approx(charge, abs=0.01)
