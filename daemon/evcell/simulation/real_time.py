"""The daemon in real time, with the simulated cell in a process of its own on loopback."""

import asyncio
from functools import partial
from pathlib import Path

from evcell.cell import Cell
from evcell.processes import child, free_port
from evcell.service import data_directory, serve, stop_on_signals
from evcell.simulation.cell_config import real_time_config
from evcell.simulation.defaults import fill_params
from evcell.store import Document
from evcell.supervisor import Simulation
from evcell_drivers.links.wire import WireLinks
from evcell_simulators.vehicle import Vehicle

TRUTH_FILE_NAME = "simulated-truth.json"


async def serve_simulated(vehicle: Vehicle, data_dir: Path, mqtt_port: int | None) -> None:
    stop, v2g_port = stop_on_signals(), free_port()
    with data_directory(data_dir) as store:
        async with child("evcell.simulation.cell_process") as process:
            bench = await process.ask(
                {
                    "vehicle": vehicle.model_dump(),
                    "v2g_port": v2g_port,
                    "truth_file": str(data_dir / TRUTH_FILE_NAME),
                }
            )

            async def tell(cue: Document) -> None:
                await process.ask(cue)

            def cue(cue: Document) -> asyncio.Future[None]:
                # Shielded, since an exchange cut in half would shift every later answer.
                return asyncio.shield(tell(cue))

            config = real_time_config(bench["devices"], v2g_port).with_mqtt_port(mqtt_port)
            cell = Cell(config, WireLinks())
            simulation = Simulation(cue, partial(fill_params, vehicle))
            await serve(cell, store, data_dir, stop, simulation=simulation)
