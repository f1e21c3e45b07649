"""The simulated cell's own process. Its first message sets it up, and the rest are cues."""

import asyncio
import json
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from evcell.files import write_privately
from evcell.processes import LOOPBACK, Message, answer_parent
from evcell_simulators.benches.loopback import LoopbackBench
from evcell_simulators.crew import Crew
from evcell_simulators.evcc import run_evcc
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import Vehicle

_TRUTH_EVERY_S = 0.1


class _SimulatedCell:
    def __init__(self, stack: AsyncExitStack) -> None:
        self._stack = stack
        self._crew: Crew | None = None

    async def answer(self, message: Message) -> Message:
        if self._crew is None:
            return await self._set_up(message)
        await self._crew.perform(message)
        return {}

    async def _set_up(self, message: Message) -> Message:
        loop = asyncio.get_running_loop()
        world = World(Vehicle.model_validate(message["vehicle"]), loop.time)
        self._crew = Crew(world)
        bench = await self._stack.enter_async_context(LoopbackBench(world))
        dial = partial(loop.create_connection, host=LOOPBACK, port=message["v2g_port"])
        truth_file = Path(message["truth_file"])
        self._stack.callback(_write_truth, world, truth_file)
        for job in (run_evcc(world, dial), _keep_truth(world, truth_file)):
            self._stack.callback(asyncio.create_task(job).cancel)
        return {"devices": bench.devices}


async def _keep_truth(world: World, path: Path) -> None:
    written = None
    while True:
        if (now := (world.safe, len(world.audit.violations))) != written:
            written = now
            _write_truth(world, path)
        await asyncio.sleep(_TRUTH_EVERY_S)


def _write_truth(world: World, path: Path) -> None:
    write_privately(path, json.dumps(world.truth()) + "\n")


async def _main() -> None:
    async with AsyncExitStack() as stack:
        await answer_parent(_SimulatedCell(stack).answer)


if __name__ == "__main__":
    asyncio.run(_main())
