"""The demo: a daemon in virtual time, commanded through its broker by a real MQTT client."""

import asyncio
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from evcell.config import Rates
from evcell.console.keeper import ConsoleKeeper
from evcell.journal import Listener
from evcell.mqtt.client import CellClient, connect
from evcell.mqtt.connection import Connection
from evcell.mqtt.heartbeat import HEARTBEAT_S
from evcell.mqtt.side import MqttSide
from evcell.service import console_address, data_directory, save_when_possible, stop_on_signals
from evcell.simulation import operator
from evcell.simulation.virtual import Scenario, VirtualCell
from evcell.store import Document, Store
from evcell.timing import first_of
from evcell_drivers.inputs import InputError
from evcell_simulators.clock import VirtualLoop


@dataclass(frozen=True)
class Showing:
    """How the demo is shown. `listener` hears what the MQTT client hears, on its thread."""

    listener: Listener
    say: Callable[[str], None]
    speed: float = math.inf
    http_port: int | None = None
    keep_open: bool = False


async def demo(scenario: Scenario, data_dir: Path, showing: Showing) -> Document:
    loop, stop = asyncio.get_running_loop(), stop_on_signals()
    assert isinstance(loop, VirtualLoop)

    async def begin(connection: Connection) -> Document:
        if showing.keep_open:
            await save_when_possible(connection, data_dir)
        if address := console_address(connection):
            showing.say(f"The console is at {address}")
        return await _operate(scenario, showing.listener, connection)

    VirtualCell(Store(data_dir), scenario.vehicle).check(scenario)  # before anything is made
    with ExitStack() as held:
        # One that stays is a daemon like any other, which clients find by its directory.
        store = held.enter_context((data_directory if showing.keep_open else Store)(data_dir))
        virtual = VirtualCell(store, scenario.vehicle, seed=scenario.seed)
        supervisor, config = virtual.supervisor, virtual.cell.config
        console = ConsoleKeeper(config.console, data_dir, showing.http_port)
        mqtt = MqttSide(config, None, supervisor, virtual.journal, console)
        held.enter_context(mqtt.running())
        async with virtual.running():
            client = mqtt.open(begin)
            stopped = asyncio.create_task(stop.wait())
            _set_speed(loop, virtual, showing.speed)
            loop.hold_while(lambda: supervisor.run is None or supervisor.run.prompt is not None)
            await first_of(asyncio.wrap_future(client), stopped)
            loop.hold_while(lambda: False)
            if supervisor.run is None and not client.done():
                stopped.cancel()
                client.cancel()
                raise KeyboardInterrupt  # before the run began
            if showing.keep_open and client.done() and not client.exception():
                showing.say("The run has ended. The console stays open until Ctrl-C.")
                await _stay_open(loop, virtual, showing.speed, stop)
            stopped.cancel()
        return await asyncio.wrap_future(client)  # an interrupted run has one too


def _set_speed(loop: VirtualLoop, virtual: VirtualCell, speed: float) -> None:
    """A virtual cell is polled so seldom that, slowed down, it would look stale and be deaf."""
    loop.limit_speed(speed)
    rates = virtual.config.rates
    virtual.cell.set_rates(Rates() if speed * rates.rest_hz < 1 else rates)


async def _stay_open(
    loop: VirtualLoop, virtual: VirtualCell, speed: float, stop: asyncio.Event
) -> None:
    """A person may now start runs. Whenever the cell waits for one, time passes as theirs does."""

    working = False

    def pace(topic: str, document: Document) -> None:
        nonlocal working
        if topic == "state" and working != (document["status"] == "running"):
            working = not working
            _set_speed(loop, virtual, speed if working else 1)

    _set_speed(loop, virtual, 1)
    virtual.listeners.append(pace)
    await stop.wait()
    virtual.listeners.remove(pace)
    loop.limit_speed(math.inf)


async def _operate(scenario: Scenario, listener: Listener, connection: Connection) -> Document:
    mind = operator.ScriptedOperator()
    async with connect(connection, operator.NAME) as client:
        await client.subscribe("state", "event", "telemetry", "result")
        reply = await _insist(client, "start", sequence=scenario.sequence, params=scenario.params)
        if not reply["ok"]:
            raise InputError(reply["error"]["message"])
        while True:
            topic, document = await client.next()
            listener(topic, document)
            if topic == "result":
                return document
            if topic == "state" and (command := mind.react(document)):
                await _insist(client, command[0], **command[1])


async def _insist(client: CellClient, name: str, **fields: object) -> Document:
    """Pausing the demo, as with Ctrl-Z, makes a command stale. It is still meant."""
    while True:
        reply = await client.command(name, **fields)
        if reply["ok"] or reply["error"]["code"] != "stale":
            return reply
        await asyncio.sleep(HEARTBEAT_S)
