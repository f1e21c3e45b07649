"""The daemon in real time."""

import asyncio
import fcntl
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import structlog

from evcell.cell import Cell
from evcell.config import load_config
from evcell.journal import Journal
from evcell.mqtt import connection as connection_file
from evcell.mqtt.connection import Connection
from evcell.mqtt.side import MqttSide, external_broker
from evcell.recorder import Recorder
from evcell.store import Store
from evcell.supervisor import Simulation, Supervisor
from evcell_drivers.inputs import InputError
from evcell_drivers.links.wire import WireLinks

log = structlog.get_logger()


def stop_on_signals() -> asyncio.Event:
    """A second signal does no more than the first: nothing may cut a shutdown short."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def serve_config(path: Path, data_dir: Path, mqtt_port: int | None) -> None:
    stop = stop_on_signals()
    config = load_config(path)
    try:
        config = config.with_mqtt_port(mqtt_port)
        cell = Cell(config, WireLinks(), path.parent)
        external = external_broker(config, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    with data_directory(data_dir) as store:
        await serve(cell, store, data_dir, stop, external=external)


@contextmanager
def data_directory(data_dir: Path) -> Iterator[Store]:
    """Open the directory, for this daemon alone."""
    with Store(data_dir) as store, (data_dir / "daemon.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{data_dir}: another daemon is using this directory") from None
        # One left by a crash would tell clients that we are ready before we are.
        connection = data_dir / connection_file.FILE_NAME
        connection.unlink(missing_ok=True)
        try:
            yield store
        finally:
            connection.unlink(missing_ok=True)


async def serve(
    cell: Cell,
    store: Store,
    data_dir: Path,
    stop: asyncio.Event,
    *,
    external: Connection | None = None,
    simulation: Simulation | None = None,
) -> None:
    async def announce(connection: Connection) -> None:
        connection.save(data_dir)
        broker = f"{connection.host}:{connection.port}"
        log.info("ready", cell=connection.cell, broker=broker, data=str(data_dir))

    journal = Journal(Recorder(store))
    supervisor = Supervisor(cell, journal, simulation)
    mqtt = MqttSide(cell.config, external, supervisor, journal)
    with mqtt.running():
        async with supervisor.running(persistent=True):
            ready = mqtt.open(announce)
            await stop.wait()
            log.info("stopping")
            if not ready.cancel():
                ready.result()
