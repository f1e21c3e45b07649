"""`evcell safe-state` and the outputs that have no watchdog, judged by the model behind them."""

import asyncio
import socket
import uuid

import pytest

from drivers.driver_rig import cell as connected_cell
from evcell.processes import LOOPBACK, free_port
from evcell_drivers.roles import LoadLevel
from live import toml_of
from support import evcell_json

PROOFS = ("lv_load_off", "accessories_off", "tap_open")
LIMITS = {"max_voltage_v": 1000, "max_current_a": 80, "max_power_w": 30_000}
LINK = {"driver": "iso15118-20", "host": LOOPBACK, "transport": "plain-tcp"}


def write_config(path, devices, units):
    devices = devices | {"vehicle_link": LINK | {"port": free_port()}}
    for role in ("analyzer", "transducers"):
        devices[role] = devices[role] | {"full_scale_w": 60_000}
    lines = [
        f'cell = "{uuid.uuid4().hex}"',
        f"limits = {toml_of(LIMITS)}",
        *(f"devices.{role} = {toml_of(devices[role])}" for role in devices.keys() - {"lv_load"}),
        'devices.lv_load.driver = "rigol-dl3000"',
        f"devices.lv_load.units = [{', '.join(map(toml_of, units))}]",
    ]
    path.write_text("\n".join(lines))
    return path


async def leave_all_on(rig):
    with rig.world.change():
        rig.world.car.key_on = rig.world.car.low_voltage.units_connected = True
    await rig.lv_load.sink_current(30, 12)
    await rig.accessories.set_level(LoadLevel.FULL)
    await rig.hv_tap.close_tap()
    for driver in rig.drivers.values():  # as the death of a daemon does
        await driver.disconnect()


def outputs(world):
    return round(world.car.low_voltage.load_a), world.car.accessory_share, world.circuit.tap_closed


@pytest.mark.parametrize("one_is_dead", [False, True])
def test_all_that_answer_are_turned_off_and_a_dead_unit_is_no_confirmation(
    tmp_path, cleanup, one_is_dead
):
    silent_port = cleanup.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1]
    dead = [{"resource": f"TCPIP::{LOOPBACK}::{silent_port}::SOCKET"}] * one_is_dead

    async def main():
        async with connected_cell("loopback") as rig:
            await leave_all_on(rig)
            assert outputs(rig.world) == (30, 1, True)
            units = dead + rig.devices["lv_load"]["units"]
            config = write_config(tmp_path / "cell.toml", rig.devices, units)
            report = await asyncio.to_thread(
                evcell_json, "safe-state", "--config", config, data=None, exit_code=int(one_is_dead)
            )
            assert outputs(rig.world) == (0, 0, False)
            return report

    report = asyncio.run(main())
    assert [report["confirmed"][name] for name in PROOFS] == [not one_is_dead, True, True]
    assert list(report["lost_devices"]) == ["lv_load"] * one_is_dead
