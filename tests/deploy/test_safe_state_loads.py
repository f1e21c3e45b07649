"""`evcell safe-state` and the loads that have no watchdog, judged by the model behind them."""

import asyncio
import socket
import uuid
from contextlib import AsyncExitStack, closing, suppress
from functools import partial

import pytest

from evcell.processes import LOOPBACK
from evcell_simulators.benches import modbus_wire
from evcell_simulators.benches.loopback import LoopbackBench
from evcell_simulators.instruments.dc_load import DcLoad
from evcell_simulators.instruments.field_io import AccessoryInterface, Tap
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import load_vehicle
from live import toml_of
from support import evcell_json

HOLDING = {"table": "holding", "address": 0}
ACCESSORIES = {"signals": {"level": HOLDING}, "output": HOLDING}
TAP = {
    "signals": {
        "closed": {"table": "discrete", "address": 0},
        "voltage_v": {"table": "input", "address": 0, "scale": 0.1},
    },
    "output": {"table": "coil", "address": 0},
}
PROOFS = ("lv_load_off", "accessories_off", "tap_open")


async def serve_scpi(instrument, reader, writer):
    async for line in reader:
        if (reply := instrument.handle(line.decode())) is not None:
            writer.write(f"{reply}\n".encode())


async def listen(stack, handler):
    async def talk(reader, writer):
        with closing(writer), suppress(ConnectionError, EOFError):
            await handler(reader, writer)

    server = await stack.enter_async_context(await asyncio.start_server(talk, LOOPBACK, 0))
    return server.sockets[0].getsockname()[1]


async def left_on(stack, world):
    """The tables of a cell whose loads, accessories and tap a dead daemon has left on."""
    bench = await stack.enter_async_context(LoopbackBench(world))
    with world.change():
        world.car.key_on = world.car.low_voltage.units_connected = True
    loads = [DcLoad(world, number) for number in (101, 102)]
    accessories, tap = AccessoryInterface(world), Tap(world)
    for load in loads:
        load.handle(":SOUR:CURR:LEV:IMM 5;:SOUR:INP:STAT ON")
    accessories.write(6, 0, [2])
    tap.write(5, 0, [1])

    ports = [await listen(stack, partial(serve_scpi, load)) for load in loads]
    devices = bench.devices | {"lv_load": {"driver": "rigol-dl3000", "units": [*map(unit, ports)]}}
    for role, device, keys in (("accessories", accessories, ACCESSORIES), ("hv_tap", tap, TAP)):
        port = await listen(stack, partial(modbus_wire.serve_tcp, device))
        devices[role] = {"driver": "modbus-map", "host": LOOPBACK, "port": port} | keys
    return devices


def unit(port):
    return {"resource": f"TCPIP::{LOOPBACK}::{port}::SOCKET"}


def write_config(path, devices):
    units = devices["lv_load"].pop("units")
    lines = [
        f'cell = "{uuid.uuid4().hex}"',
        *(
            f"devices.{role}.{key} = {toml_of(value)}"
            for role, table in devices.items()
            for key, value in table.items()
        ),
        *(f'[[devices.lv_load.units]]\nresource = "{each["resource"]}"' for each in units),
    ]
    path.write_text("\n".join(lines))
    return path


def outputs(world):
    return world.car.low_voltage.load_a, world.car.accessory_share, world.circuit.tap_closed


@pytest.mark.parametrize("one_is_dead", [False, True])
def test_all_that_answer_are_turned_off_and_a_dead_unit_is_no_confirmation(tmp_path, one_is_dead):
    async def main():
        world = World(load_vehicle("ex30"), asyncio.get_running_loop().time)
        async with AsyncExitStack() as stack:
            devices = await left_on(stack, world)
            if one_is_dead:
                silent = stack.enter_context(socket.create_server((LOOPBACK, 0)))
                devices["lv_load"]["units"].insert(0, unit(silent.getsockname()[1]))
            config = write_config(tmp_path / "cell.toml", devices)
            assert outputs(world) == (10, 1, True)
            report = await asyncio.to_thread(
                evcell_json, "safe-state", "--config", config, data=None, exit_code=int(one_is_dead)
            )
        assert outputs(world) == (0, 0, False)
        return report

    report = asyncio.run(main())
    assert [report["confirmed"][name] for name in PROOFS] == [not one_is_dead, True, True]
    assert list(report["lost_devices"]) == ["lv_load"] * one_is_dead
