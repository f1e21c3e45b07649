"""Finding a data directory's simulated cell, or starting one."""

import asyncio
import json
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from evcell.processes import MAX_LINE_BYTES, Message, Peer, python_module
from evcell_simulators.faults import PlannedFault
from evcell_simulators.vehicle import Vehicle

TRUTH_FILE_NAME = "simulated-truth.json"

_LOG_FILE_NAME = "simulated-cell.log"
_PROCESS = "evcell.simulation.cell_process"
_LOOK_AGAIN_AFTER_S = 0.05


@dataclass(frozen=True)
class Attachment:
    cell: Peer
    config: Message  # its `cell.toml`
    same_car: bool  # as the last daemon in this directory had


def address_of(data_dir: Path) -> str:
    """In Linux's abstract namespace, where a socket leaves no file behind."""
    status = data_dir.stat()
    return f"\0evcell-simulated-cell/{status.st_dev}/{status.st_ino}"


async def attach(
    data_dir: Path, vehicle: Vehicle | None, faults: Iterable[PlannedFault]
) -> Attachment:
    setup = {
        "vehicle": vehicle and vehicle.model_dump(mode="json"),
        "faults": [asdict(fault) for fault in faults],
    }
    if cell := await _connect(data_dir):
        greeting = await cell.ask({"cue": "attach"})
        # Without its file, it belongs to a directory that was deleted and made again.
        if greeting["setup"] == setup and (data_dir / TRUTH_FILE_NAME).exists():
            return Attachment(cell, greeting["config"], same_car=True)
        await dismiss(cell)
    process = _spawn(data_dir, setup)
    while (cell := await _connect(data_dir)) is None:
        if process.poll() is not None:
            raise ChildProcessError(f"the simulated cell died: see {data_dir / _LOG_FILE_NAME}")
        await asyncio.sleep(_LOOK_AGAIN_AFTER_S)
    greeting = await cell.ask({"cue": "attach"})
    return Attachment(cell, greeting["config"], greeting["same_car"])


def faults_begun(data_dir: Path) -> list[str]:
    with suppress(OSError, ValueError):
        faults: list[str] = json.loads((data_dir / TRUTH_FILE_NAME).read_text())["faults"]
        return faults
    return []


async def dismiss(cell: Peer) -> None:
    await cell.ask({"cue": "dismiss"})
    await cell.died()


async def _connect(data_dir: Path) -> Peer | None:
    try:
        streams = await asyncio.open_unix_connection(address_of(data_dir), limit=MAX_LINE_BYTES)
    except ConnectionRefusedError:
        return None
    return Peer(_PROCESS, *streams)


def _spawn(data_dir: Path, setup: Message) -> subprocess.Popen[bytes]:
    # None of our streams is shared, or whoever reads them would wait for it after our death.
    with (data_dir / _LOG_FILE_NAME).open("w") as log:
        return subprocess.Popen(
            [*python_module(_PROCESS), str(data_dir), json.dumps(setup)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
