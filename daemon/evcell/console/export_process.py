"""The process that writes one export. It answers each question with how far it has come."""

import asyncio
import io
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import structlog

from evcell.console.problems import Problem
from evcell.logs import configure_logging
from evcell.processes import Message, answer_parent, end_with_parent, give_way
from evcell_drivers.inputs import InputError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

log = structlog.get_logger()

# The store may be on the same disk, and the longest run needs less than this.
_KEEP_FREE_BYTES = 1 << 30
_NICENESS = 10
_USE_THE_COMMAND = "Use `evcell export`, which writes where you say."


class _SparingFile(io.FileIO):
    def write(self, data: "ReadableBuffer", /) -> int:
        self.require_room(memoryview(data).nbytes)
        return super().write(data)

    def require_room(self, wanted_bytes: int = 0) -> None:
        disk = os.fstatvfs(self.fileno())
        if disk.f_bavail * disk.f_frsize - wanted_bytes < _KEEP_FREE_BYTES:
            cause = "The export would leave less than 1 GiB free in the temporary folder."
            raise Problem(507, "disk-full", f"{cause} {_USE_THE_COMMAND}")


class _Export:
    def __init__(self) -> None:
        self._status: Message = {"done": 0, "total": 0, "ready": False, "problem": None}

    async def answer(self, order: Message) -> Message:
        if order:
            threading.Thread(target=self._write, kwargs=order, daemon=True).start()
        return dict(self._status)

    def _write(self, data_dir: str, run_id: str, format: str, descriptor: int) -> None:
        from evcell import export
        from evcell.console.jobs import opened, without_path

        raw = _SparingFile(descriptor, "r+")

        def progress(done: int, total: int) -> None:
            raw.require_room()  # a library may keep a temporary file of its own
            self._status.update(done=done, total=total)

        try:
            raw.require_room()
            with opened(Path(data_dir), run_id) as (store, _), io.BufferedRandom(raw) as file:
                export.write(store, run_id, format, file, progress)
            self._status["ready"] = True
        except (Problem, InputError) as error:
            self._status["problem"] = without_path(error, Path(data_dir))
        except OSError as error:
            self._status["problem"] = f"{error.strerror or error}. {_USE_THE_COMMAND}"
        except Exception:
            log.exception("export failed")
            self._status["problem"] = "The export failed. The log has the cause."


if __name__ == "__main__":
    end_with_parent()
    give_way(_NICENESS)
    configure_logging()
    asyncio.run(answer_parent(_Export().answer))
