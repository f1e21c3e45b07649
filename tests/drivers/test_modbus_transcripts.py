"""The Modbus drivers against literal registers, with no simulator to share a mistake with."""

import asyncio

import pytest

from drivers.driver_rig import Script, build
from evcell_drivers.inputs import InputError
from evcell_drivers.links import DeviceError, ModbusRefusedError
from evcell_simulators.clock import run_virtual

MEGOHM = [0x4974, 0x2400]  # 1e6 as a float
VOLTS_400 = (("read_holding_registers", 1008, 4), [0x43C8, 0x0000, 0x0004, 76])
NO_AUTOMATIC_TEST = (("read_holding_registers", 3021, 1), [0])
START_TEST = (("write_registers", 8005, [0x5445]), None)


def run(role, driver, scenario, **settings):
    wire = Script()
    return run_virtual(scenario(wire, build(role, wire, driver, host="io", **settings)))


def resistance(status):
    return ("read_holding_registers", 1000, 4), [*MEGOHM, status, 71]


@pytest.mark.parametrize(
    ("status", "ohm", "alarm", "fault", "testing"),
    [
        (0x0002, 1e6, 0, 0, 0),
        (0x0102, 1e6, 0, 0, 0),  # a pre-warning
        (0x0402, 1e6, 1, 0, 0),
        (0x0502, 1e6, 1, 0, 0),
        (0x0202, None, 0, 1, 0),
        (0x8202, None, 0, 0, 1),  # no device error while a test is flagged
        (0x4502, None, 0, 0, 1),
        (0x0042, 0, 0, 0, 0),  # the true value is lower
        (0x0082, 1e6, 0, 0, 0),  # the true value is higher
        (0x00C2, None, 0, 0, 0),
        (0x0000, None, 0, 0, 0),
    ],
)
def test_isolation_status_word(status, ohm, alarm, fault, testing):
    async def scenario(wire, monitor):
        async with wire.expecting(VOLTS_400, resistance(status)):
            read = await monitor.poll()
        assert asyncio.get_running_loop().time() >= 0.02  # the pause between the two
        return read

    assert run("isolation", "bender-isocha425hv", scenario) == {
        "resistance_ohm": ohm,
        "alarm": alarm,
        "fault": fault,
        "testing": testing,
        "voltage_v": None if testing else 400,
    }


@pytest.mark.parametrize(
    ("statuses", "outcomes"),
    [
        ([0x8002, 0x0002, 0x0002], [(1, 0), (0, 0)]),  # over before the first poll
        ([0x0002, 0x0002, 0x8002, 0x0202], [(1, 0), (1, 0), (0, 1)]),  # late, and failed
        ([0x0002, 0x0002, 0x0002, 0x0002], [(1, 0), (1, 0), (0, 1)]),  # never begun
    ],
)
def test_isolation_self_test(statuses, outcomes):
    async def scenario(wire, monitor):
        async with wire.expecting(NO_AUTOMATIC_TEST, START_TEST, resistance(statuses[0])):
            await monitor.start_self_test()
        for status, outcome in zip(statuses[1:], outcomes, strict=True):
            await asyncio.sleep(2)
            async with wire.expecting(VOLTS_400, resistance(status)):
                read = await monitor.poll()
            assert (read["testing"], read["fault"]) == outcome

    run("isolation", "bender-isocha425hv", scenario)


def test_ac_meter_registers():
    registers = [0] * 0x4A
    registers[0x00:0x02] = 0x4366, 0x8000  # 230.5
    registers[0x34:0x36] = 0x462B, 0xE000  # 11000
    registers[0x48:0x4A] = 0x4148, 0x0000  # 12.5

    async def scenario(wire, meter):
        async with wire.expecting(
            (("read_holding_registers", 0xFC00, 2), [0x0001, 0x0002]),
            (("read_input_registers", 0, 0x4A), registers),
        ):
            assert (await meter.connect()).endswith("65538")
            assert await meter.poll() == {"voltage_v": 230.5, "power_w": 11e3, "energy_wh": 12_500}

    run("ac_meter", "eastron-sdm630", scenario)


def register(address, value):
    return ("write_register", address, value), None


def coil(address, on, reply=None):
    return ("write_coil", address, on), reply


def read_back(address, reply):
    return ("read_coils", address, 1), reply


RUNNING = (("read_holding_registers", 0x1006, 1), [1])
RELEASE = (coil(0, False), coil(1, False), read_back(0x200, [False]), read_back(0x201, [False]))
ARM = (
    *RELEASE,
    register(0x1008, 0x55AA),
    register(0x100A, 0),
    register(0x1000, 30),
    register(0x1001, 0),
    register(0x1003, 1),
    RUNNING,
)


def test_coupler_is_armed_fed_and_closed():
    async def scenario(wire, io):
        await io.feed_watchdog()  # unarmed, which must not start it
        async with wire.expecting(*ARM, register(0x1003, 2), RUNNING, coil(1, True), coil(0, True)):
            await io.arm_watchdog()
            await io.feed_watchdog()
            await io.close_contactors()

    run("contactors", "wago-750", scenario)


def test_coupler_stop_overtakes_a_closing():
    async def scenario(wire, io):
        async with wire.expecting(*ARM, RUNNING, *RELEASE):
            await io.arm_watchdog()
            closing, _ = await asyncio.gather(
                io.close_contactors(), io.make_safe(), return_exceptions=True
            )
        assert "overtaken" in str(closing)

    run("contactors", "wago-750", scenario)


def test_coupler_tries_both_coils_and_believes_the_read_back():
    async def scenario(wire, io):
        lost = coil(0, False, DeviceError("lost"))
        async with wire.expecting(lost, coil(1, False), read_back(0x200, [True])):
            with pytest.raises(DeviceError, match="io:502 unit 1: coil 0 is still on"):
                await io.make_safe()

    run("contactors", "wago-750", scenario)


def test_coupler_is_made_safe_after_an_expiry():
    async def scenario(wire, io):
        expired = ModbusRefusedError("io", 4)
        refused = (coil(0, False, expired), coil(1, False, expired), read_back(0x200, expired))
        async with wire.expecting(*refused, register(0x1008, 0x55AA), *RELEASE):
            await io.make_safe()

    run("contactors", "wago-750", scenario)


@pytest.mark.parametrize(
    ("settings", "levels", "expected"),
    [
        ({}, [False] * 4, [1, 1, 1, 0]),  # every wire broken
        ({"closed_when": "high", "estop_input": 5}, [1, 0, 0, 1, 0, 1], [1, 0, 0, 1]),
    ],
)
def test_coupler_inputs(settings, levels, expected):
    async def scenario(wire, io):
        async with wire.expecting((("read_discrete_inputs", 0, len(levels)), levels)):
            read = await io.poll()
        return [read[key] for key in ("positive_closed", "negative_closed", "estop", "mains_ok")]

    assert run("contactors", "wago-750", scenario, **settings) == expected


@pytest.mark.parametrize(
    "settings", [{"negative_coil": 0}, {"estop_input": 1}, {"watchdog_s": 0.04}]
)
def test_coupler_settings_that_cannot_work(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        build("contactors", Script(), "wago-750", host="io", **settings)
