"""The whole daemon and a simulated cell on one event loop, in virtual time."""

import asyncio
import json
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path

from evcell.cell import Cell
from evcell.commands import Refusal, parse
from evcell.journal import Journal, Listener, system_utc
from evcell.recorder import Recorder
from evcell.service import stop_on_signals
from evcell.simulation import operator
from evcell.simulation.cell_config import virtual_config, virtual_loop_period_s
from evcell.simulation.defaults import fill_params
from evcell.store import Document, Store
from evcell.supervisor import Simulation, Supervisor
from evcell.timing import first_of
from evcell_drivers.inputs import InputError, unknown
from evcell_simulators.benches.virtual import VirtualBench
from evcell_simulators.crew import USUAL_DURATIONS_S, Crew
from evcell_simulators.evcc import run_evcc
from evcell_simulators.faults import PlannedFault
from evcell_simulators.physics.world import World
from evcell_simulators.vehicle import Vehicle

React = Callable[[Document], tuple[str, Document] | None]


@dataclass(frozen=True)
class Scenario:
    sequence: str
    params: Document
    vehicle: Vehicle
    faults: tuple[PlannedFault, ...] = ()
    seed: int = 0


class VirtualCell:
    """Make it on a `VirtualLoop`."""

    def __init__(
        self,
        store: Store,
        vehicle: Vehicle,
        *,
        seed: int = 0,
        faults: Iterable[PlannedFault] = (),
        durations_s: Mapping[str, float] = USUAL_DURATIONS_S,
    ) -> None:
        loop, epoch = asyncio.get_running_loop(), system_utc()
        self.world = World(vehicle, loop.time, seed)
        self.world.keep_history()
        self.bench = VirtualBench(self.world)
        self._crew = Crew(self.world, faults, durations_s)
        self.cell = Cell(virtual_config(self.bench.devices, vehicle), self.bench.links)
        self.journal = Journal(Recorder(store), lambda: epoch + timedelta(seconds=loop.time()))
        simulation = Simulation(self._cue, partial(fill_params, vehicle), self._truth)
        self.supervisor = Supervisor(self.cell, self.journal, simulation)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        period_s = virtual_loop_period_s(self.world.car.vehicle)
        evcc = asyncio.create_task(run_evcc(self.world, self.bench.dial, loop_period_s=period_s))
        try:
            async with self.supervisor.running(persistent=False):
                yield
        finally:
            evcc.cancel()

    async def command(self, name: str, **fields: object) -> Document:
        """Send a command as the scripted operator, the way it would come over MQTT."""
        document = {"id": secrets.token_hex(8), "operator": operator.NAME} | fields
        request = parse(name, json.dumps(document, default=str).encode())
        assert request is not None
        return await self.supervisor.handle(request)

    async def play(self, sequence: str, params: Document, react: React | None = None) -> Document:
        """Start a run, and let `react`, or else the scripted operator, see it to its result."""
        react = react or operator.ScriptedOperator().react
        heard: asyncio.Queue[tuple[str, Document]] = asyncio.Queue()

        def listen(topic: str, document: Document) -> None:
            if topic in ("state", "result"):
                heard.put_nowait((topic, document))

        self.journal.listeners.append(listen)
        try:
            reply = await self.command("start", sequence=sequence, params=params)
            if not reply["ok"]:
                raise InputError(reply["error"]["message"])
            while (message := await heard.get())[0] != "result":
                if command := react(message[1]):
                    await self.command(command[0], **command[1])
            return message[1]
        finally:
            self.journal.listeners.remove(listen)

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that could not start, before anything is stored."""
        try:
            run = self.supervisor.prepare(scenario.sequence, scenario.params)
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        states = [state.name for state in run.machine.states]
        for fault in scenario.faults:
            if fault.state not in states:
                raise InputError(f"--fault: {unknown('state', fault.state, states)}")

    def _cue(self, cue: Document) -> asyncio.Task[None]:
        return asyncio.create_task(self._crew.perform(cue))

    def _truth(self, result: Document, start_s: float) -> Document:
        world = self.world
        world.advance()
        spans = result["energy_spans"]
        out_wh = sum(
            world.battery_out_wh(start_s + s["start_s"], start_s + s["end_s"]) for s in spans
        )
        return {
            "battery_out_wh": out_wh,
            "faults_not_begun": self._crew.faults_not_begun,
        } | world.truth()


async def simulate(scenario: Scenario, data_dir: Path, listener: Listener) -> Document:
    """Run one sequence with the scripted operator, and give its result."""
    stop = stop_on_signals()
    store = Store(data_dir, create=True)
    virtual = VirtualCell(store, scenario.vehicle, seed=scenario.seed, faults=scenario.faults)
    virtual.check(scenario)
    virtual.journal.listeners.append(listener)
    with store:
        async with virtual.running():
            playing = asyncio.create_task(virtual.play(scenario.sequence, scenario.params))
            stopped = asyncio.create_task(stop.wait())
            await first_of(playing, stopped)
            stopped.cancel()
        return await playing
