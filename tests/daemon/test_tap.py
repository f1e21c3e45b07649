"""The tap on the high-voltage bus, judged by what the physical model went through."""

import asyncio

import pytest

from evcell_drivers.roles import Flow, Load, Role, Supply
from evcell_sequences.run import Halt
from phev_rig import HYBRID, params_for, unpower
from support import alert_codes, assert_safe, in_cell, misreport, on_state, play

BY_TAP = params_for("hv-load")


async def refusal(request):
    with pytest.raises(Halt) as raised:
        await request
    return raised.value.reason.code


async def closed_and_plugged(virtual, *, in_tap):
    with virtual.world.change():
        virtual.world.car.key_on = virtual.world.circuit.plugged = True
        virtual.world.circuit.in_tap = in_tap
    virtual.cell.guard.permitted = True
    await virtual.cell.switchgear.close_contactors()
    return virtual.cell.switchgear


def watch_tap(virtual):
    """A list that gets an entry if its coil is ever driven."""
    driven = []
    virtual.world.listeners.append(lambda: virtual.world.circuit.tap_coil and driven.append(True))
    return driven


def test_its_steps_are_refused_out_of_order(tmp_path):
    async def scenario(virtual):
        hv, circuit = virtual.cell.switchgear, virtual.world.circuit
        assert await refusal(hv.lock_into_tap()) == "not-permitted"
        virtual.cell.guard.permitted = True
        assert await refusal(hv.lock_into_tap()) == "out-of-order"
        await closed_and_plugged(virtual, in_tap=True)
        assert await refusal(hv.close_tap()) == "out-of-order"
        await hv.lock_into_tap()
        bus_v = virtual.world.car.pack.voltage_v
        assert await refusal(hv.invite_vehicle(Flow.CHARGE)) == "out-of-order"
        assert await refusal(hv.toggle_pilot()) == "out-of-order"
        assert await refusal(hv.pre_charge(bus_v)) == "out-of-order"
        await hv.test_cable(420)
        assert await refusal(hv.close_tap()) == "out-of-order"
        await hv.pre_charge(bus_v)
        await hv.draw(Load(1000, 10, 0), 1000)
        assert (circuit.tap_closed, circuit.cycler.sink_w) == (False, 0)
        await hv.close_tap()
        assert circuit.tap_closed
        assert await refusal(hv.close_tap()) == "out-of-order"
        assert await refusal(hv.pre_charge(bus_v + 30)) == "out-of-order"
        assert await refusal(hv.supply(Supply(390, 5), 1000)) == "out-of-order"
        return virtual.world

    world = in_cell(tmp_path, HYBRID, scenario)
    assert (world.safe, world.circuit.tap_closed, world.audit.violations) == (True, False, [])


def test_a_plug_in_the_charge_port_gets_no_voltage_as_a_tap(tmp_path):
    async def scenario(virtual):
        hv = await closed_and_plugged(virtual, in_tap=False)
        await hv.lock_into_tap()
        assert await refusal(hv.test_cable(420)) == "vehicle-not-ready"
        await hv.shut_down()
        await hv.close_contactors()
        await hv.invite_vehicle()
        assert await refusal(hv.lock_into_tap()) == "out-of-order"
        return virtual.world

    assert not any(each.cycler_on for each in in_cell(tmp_path, HYBRID, scenario).audit.timeline)


def test_an_operator_who_takes_the_charge_port_is_asked_again(tmp_path):
    def prepare(virtual):
        async def mistaken(cue):
            wrong = cue.get("kind") == "plug-in-tap" and not mistakes
            mistakes.extend([cue] * wrong)
            await perform(cue | {"kind": "plug-in"} if wrong else cue)

        mistakes, perform = [], virtual.crew.perform
        virtual.crew.perform = mistaken

    played = play(tmp_path, "phev-soc", HYBRID, BY_TAP, prepare=prepare)
    _, again = played.prompts("plug-in-tap")
    assert "state B" in again["text"]
    assert played.result["valid"]
    assert_safe(played.result)


def test_it_stays_open_if_the_pre_charge_misses(tmp_path):
    def prepare(virtual):
        def sag(world):
            cycler = virtual.cell.devices[Role.CYCLER].driver
            hold = cycler.hold_voltage
            cycler.hold_voltage = lambda volts, amps: hold(volts - 12, amps)

        on_state(virtual, "tap-cable-check", sag)
        driven.append(watch_tap(virtual))

    driven = []
    result = play(tmp_path, "phev-soc", HYBRID, BY_TAP, prepare=prepare).result
    assert (result["reason"]["code"], driven) == ("pre-charge-failed", [[]])
    assert_safe(result)


def test_one_that_does_not_close_gets_no_load_and_its_coil_is_released(tmp_path):
    played = play(tmp_path, "phev-soc", HYBRID, BY_TAP, faults=["tap-drops@tap-plug-in"])
    assert played.result["reason"]["code"] == "tap-not-closed"
    assert "conditioning" not in played.states
    assert not played.virtual.world.circuit.tap_coil
    assert_safe(played.result)


def weld(virtual):
    virtual.bench.rack.modbus_tcp["hv_tap"].store = lambda *write: None


def stick_feedback(virtual):
    misreport(virtual, Role.HV_TAP, closed=lambda _: 1)


@pytest.mark.parametrize(
    ("damage", "code"),
    [
        (weld, "vehicle-contactor-welded"),
        (stick_feedback, "tap-not-open"),
        (lambda virtual: unpower(virtual, "hv_tap"), "vehicle-contactor-welded"),
    ],
    ids=["welded", "feedback stuck", "silent"],
)
def test_one_that_does_not_open_keeps_the_plug_locked_and_forbids_a_reset(tmp_path, damage, code):
    async def scenario(virtual):
        on_state(virtual, "conditioning", lambda _: damage(virtual), 3)
        assert not (await virtual.play("phev-soc", BY_TAP))["valid"]
        assert virtual.cell.guard.warning.code == code
        with virtual.world.change():
            virtual.world.car.switch_off()  # no voltage is left, and still it is not open
        assert "tap does not confirm" in (await virtual.command("reset"))["error"]["message"]
        return virtual.world

    world = in_cell(tmp_path, HYBRID, scenario)
    assert (world.circuit.locked, world.audit.violations) == (True, [])


def test_one_that_is_closed_with_no_plug_in_it_trips_an_idle_cell(tmp_path):
    async def scenario(virtual):
        weld(virtual)
        with virtual.world.change():
            virtual.world.circuit.tap_coil = True
        await asyncio.sleep(60)
        return await virtual.command("start", sequence="recharge"), await virtual.command("reset")

    for reply in in_cell(tmp_path, HYBRID, scenario):
        assert "INLET MAY BE LIVE" in reply["error"]["message"]


@pytest.mark.parametrize("by_percent", [-3, 3], ids=["discharge", "charge"])
def test_the_tap_and_the_port_take_turns_in_one_daemon(tmp_path, by_percent):
    async def scenario(virtual):
        driven = watch_tap(virtual)
        for params in (BY_TAP, params_for("dc-port", by_percent), BY_TAP):
            driven.clear()
            result = await virtual.play("phev-soc", params)
            assert (result["reason"]["code"], alert_codes(result)) == ("completed", []), result[
                "reason"
            ]
            assert bool(driven) == (params is BY_TAP)
            assert_safe(result)

    in_cell(tmp_path, HYBRID, scenario)
