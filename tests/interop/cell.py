"""A simulated cell whose car has no ISO 15118 of its own, so that another program can be that.

As a module it is the cell's process. It takes cues on a socket file, which any network namespace
can reach: the crew's, and `car`, by which a vehicle's controller senses and switches. The cue
`own-controller` gives the car our simulated controller after all, in a namespace of its own.
"""

import asyncio
import json
import os
import socket
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from evcell.processes import answer_lines, free_port
from evcell.simulation.cell_config import real_time_document
from evcell_simulators.benches.loopback import LoopbackBench
from evcell_simulators.crew import Crew
from evcell_simulators.evcc import run_evcc
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import Vehicle
from iso15118.dialling import Inlet, vehicle_tls
from live import SimulatedCell

SOCKET_NAME = "cell.socket"


class Cues:
    """A connection to the cell whose folder this is."""

    def __init__(self, folder):
        directory = os.open(folder, os.O_PATH)  # its own path may be too long for a socket's
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(f"/proc/self/fd/{directory}/{SOCKET_NAME}")
            self._lines = connection.makefile("rw")
        os.close(directory)

    def __call__(self, cue, **fields):
        print(json.dumps({"cue": cue} | fields), file=self._lines, flush=True)
        return json.loads(self._lines.readline())

    def close(self):
        self._lines.close()


class OpenCell(SimulatedCell):
    """For `serve --config`. `prefix` puts it in the daemon's network namespace."""

    def __init__(self, folder, vehicle, prefix=()):
        super().__init__(folder)
        self._process = subprocess.Popen(
            [*prefix, sys.executable, "-m", __name__, vehicle.model_dump_json()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
        )
        self.config = json.loads(self._process.stdout.readline())
        self.config |= {"cell": f"test-{uuid.uuid4().hex[:8]}", "mqtt": {"port": 0}}
        self.link = self.config["devices"]["vehicle_link"]
        self.cue = Cues(folder)

    def listen_on(self, interface, **settings):
        """Have the charger found by SDP, in place of its port on loopback."""
        del self.link["host"], self.link["port"]
        self.link.update(settings, interface=interface)

    def truth(self):
        return self.cue("truth")

    def close(self):
        self.cue.close()
        self._process.communicate()  # it ends with its input


class _Cell:
    def __init__(self, vehicle):
        self._world = World(vehicle, asyncio.get_running_loop().time)
        self._world.keep_history()
        self._crew = Crew(self._world)
        self._controller = None

    async def run(self):
        async with LoopbackBench(self._world) as bench:
            server = await asyncio.start_unix_server(self._attend, SOCKET_NAME)
            config = real_time_document(bench.devices, free_port())
            print(json.dumps(config, default=str), flush=True)
            await asyncio.to_thread(sys.stdin.read)
            server.close()

    async def _attend(self, reader, writer):
        with suppress(ConnectionError, asyncio.CancelledError):
            await answer_lines(reader, writer.write, self._answer)

    async def _answer(self, message):
        world = self._world
        world.advance()
        match message:
            case {"cue": "car", **switches}:
                return self._car(**switches)
            case {"cue": "own-controller", **way}:
                return self._replace_controller(**way)
            case {"cue": "truth"}:
                return world.truth() | {"port_wh": world.port_wh}
            case {"cue": "battery-out", "start_s": start_s, "end_s": end_s}:
                return {"wh": world.battery_out_wh(start_s, end_s)}
        await self._crew.perform(message)
        return {}

    def _replace_controller(self, namespace, interface, certificates, root):
        if self._controller:
            self._controller.cancel()
        inlet = Inlet(SimpleNamespace(name=namespace), interface)
        dial = inlet.dial(vehicle_tls(Path(certificates), root=root))
        self._controller = asyncio.create_task(run_evcc(self._world, dial))
        return {}

    def _car(self, ready=None, inlet_closed=None, accepts_charge=None):
        world, circuit, pack = self._world, self._world.circuit, self._world.car.pack
        with world.change():
            if ready is not None:
                circuit.vehicle_ready = ready  # pilot state C
            if inlet_closed is not None:
                circuit.inlet_closed = inlet_closed
            if accepts_charge is not None:
                circuit.accepts_charge = accepts_charge
        return {
            "time_s": world.now_s,  # on the monotonic clock, which all processes share
            "invited": circuit.vehicle_invited and world.car.port_awake,
            "charge_mode": world.car.charge_mode,
            "pilot_state": circuit.pilot_state,
            "inlet_closed": circuit.inlet_closed,
            "inlet_v": circuit.vehicle_side_v,
            "pack_v": pack.voltage_v,
            "min_v": pack.min_v,
            "max_v": pack.max_v,
            "soc_percent": pack.soc_percent,
            "capacity_wh": pack.capacity_wh,
            "discharge_limit_w": pack.discharge_limit_w,
            "charge_limit_w": pack.regeneration_limit_w,
        }


async def _main():
    await _Cell(Vehicle.model_validate_json(sys.argv[1])).run()


if __name__ == "__main__":
    asyncio.run(_main())
