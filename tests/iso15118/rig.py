"""A charger on in-memory links, in virtual time."""

import asyncio
import functools

from evcell_drivers.base import Binding
from evcell_drivers.iso15118.driver import Iso15118Charger, Iso15118Settings
from evcell_drivers.roles import LinkStage, Ratings, Role
from evcell_simulators.benches.virtual import VirtualBench
from evcell_simulators.clock import run_virtual
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import load_vehicle

OFFER = Ratings(voltage_v=750, current_a=120, power_w=30_000)
SETTINGS = {"host": "127.0.0.1", "port": 15118, "transport": "plain-tcp"}


def _run_by(runner, test):
    """Run an async test. An exception in any callback or stray task fails it."""

    async def checked(*args, **kwargs):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        await test(*args, **kwargs)
        assert not errors

    @functools.wraps(test)
    def run(*args, **kwargs):
        runner(checked(*args, **kwargs))

    return run


virtual = functools.partial(_run_by, run_virtual)
real_time = functools.partial(_run_by, asyncio.run)


def now_s():
    return asyncio.get_running_loop().time()


class Rig:
    def __init__(self, links=None, **settings):
        self.world = World(load_vehicle("ex30"), now_s)
        self.bench = VirtualBench(self.world)
        self.news = 0
        self.frames = []
        binding = Binding(
            Role.VEHICLE_LINK,
            links or self.bench.links,
            poll_now=self._count_news,
            record=self.frames.append,
        )
        self.charger = Iso15118Charger(Iso15118Settings(**SETTINGS | settings), binding)

    def _count_news(self):
        self.news += 1

    async def open(self, charging=False):
        await self.charger.connect()
        (self.charger.open_link_to_charge if charging else self.charger.open_link)(OFFER)
        return self

    async def stage(self):
        return LinkStage((await self.charger.poll())["stage"])
