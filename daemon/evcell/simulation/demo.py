"""The demo: a daemon in virtual time, commanded through its broker by a real MQTT client."""

import asyncio
from functools import partial
from pathlib import Path

from evcell.journal import Listener
from evcell.mqtt.client import CellClient, connect
from evcell.mqtt.connection import Connection
from evcell.mqtt.heartbeat import HEARTBEAT_S
from evcell.mqtt.side import MqttSide
from evcell.service import stop_on_signals
from evcell.simulation import operator
from evcell.simulation.virtual import Scenario, VirtualCell
from evcell.store import Document, Store
from evcell.timing import first_of
from evcell_drivers.inputs import InputError
from evcell_simulators.clock import VirtualLoop


async def demo(scenario: Scenario, data_dir: Path, listener: Listener, speed: float) -> Document:
    """`listener` hears what the MQTT client hears, on that client's thread."""
    loop, stop = asyncio.get_running_loop(), stop_on_signals()
    assert isinstance(loop, VirtualLoop)
    store = Store(data_dir)
    virtual = VirtualCell(store, scenario.vehicle, seed=scenario.seed)
    virtual.check(scenario)
    supervisor = virtual.supervisor
    mqtt = MqttSide(virtual.cell.config, None, supervisor, virtual.journal)
    with store, mqtt.running():
        async with virtual.running():
            client = mqtt.open(partial(_operate, scenario, listener))
            stopped = asyncio.create_task(stop.wait())
            loop.limit_speed(speed)
            loop.hold_while(lambda: supervisor.run is None or supervisor.run.prompt is not None)
            await first_of(asyncio.wrap_future(client), stopped)
            loop.hold_while(lambda: False)
            stopped.cancel()
            if supervisor.run is None and not client.done():
                client.cancel()
                raise KeyboardInterrupt  # before the run began
        return await asyncio.wrap_future(client)  # an interrupted run has one too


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
