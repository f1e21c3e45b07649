"""Exports for the browser to download.

Each is written by a process of its own, into a temporary file that has no name. So nothing is left
behind, however the console ends.
"""

import asyncio
import json
import os
import secrets
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from aiohttp import web

from evcell.console.bodies import json_body
from evcell.console.problems import Problem
from evcell.console.records import RUN, Records, disposition
from evcell.processes import child
from evcell_drivers.inputs import Model, validate

MAX_EXPORTS = 4
KEPT_FOR_S = 600

_PROCESS = "evcell.console.export_process"
_WRITTEN_WITHIN_S = 1800  # while it reads, the store's write-ahead log can only grow
_ASK_EVERY_S = 0.1
_CHUNK_BYTES = 256 << 10
_CHUNK_SENT_WITHIN_S = 60
_MAX_DOWNLOADS = 4


class _Order(Model):
    format: str


@dataclass
class _Export:
    run_id: str
    format: str
    suffix: str
    media_type: str
    file: IO[bytes] = field(default_factory=tempfile.TemporaryFile)
    done: int = 0
    total: int = 0
    ready: bool = False
    error: str | None = None


class Exports:
    def __init__(self, data_dir: Path, records: Records) -> None:
        self._data_dir = data_dir
        self._records = records
        self._exports: dict[str, _Export] = {}
        self._keepers: dict[str, asyncio.Task[None]] = {}
        self._turn = asyncio.Lock()
        self._downloads = asyncio.Semaphore(_MAX_DOWNLOADS)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post(f"{RUN}/exports", self._begin),
            web.get("/api/exports/{id}", self._status),
            web.get("/api/exports/{id}/file", self._download, allow_head=False),
        ]

    async def close(self) -> None:
        for id in list(self._exports):
            self._drop(id)
        await asyncio.gather(*self._keepers.values(), return_exceptions=True)

    async def _begin(self, request: web.Request) -> web.Response:
        format = validate(_Order, await json_body(request)).format
        plan = await self._records.brief.do("plan_export", **request.match_info, format=format)
        if len(self._exports) >= MAX_EXPORTS:
            ended = (id for id, each in self._exports.items() if each.ready or each.error)
            if (oldest := next(ended, None)) is None:
                raise Problem(429, "busy", f"{MAX_EXPORTS} exports are under way. Wait for one.")
            self._drop(oldest)
        id = secrets.token_urlsafe(16)
        try:
            self._exports[id] = _Export(**json.loads(plan))
        except OSError as error:
            raise Problem(507, "disk-full", f"The temporary folder: {error.strerror}.") from None
        self._keepers[id] = asyncio.create_task(self._keep(id))
        self._keepers[id].add_done_callback(lambda _: self._keepers.pop(id))
        return web.json_response({"id": id})

    async def _keep(self, id: str) -> None:
        export = self._exports[id]
        try:
            async with self._turn, asyncio.timeout(_WRITTEN_WITHIN_S):
                await self._write(export)
        except TimeoutError:
            export.error = f"The export took over {_WRITTEN_WITHIN_S} s. Use `evcell export`."
        except OSError:
            export.error = "The process that writes the export died."
        if export.error:
            await asyncio.to_thread(export.file.truncate, 0)
        await asyncio.sleep(KEPT_FOR_S)
        self._drop(id)

    async def _write(self, export: _Export) -> None:
        descriptor = export.file.fileno()
        order = {"run_id": export.run_id, "format": export.format, "descriptor": descriptor}
        async with child(_PROCESS, pass_fds=[descriptor]) as writer:
            await writer.ask(order | {"data_dir": str(self._data_dir)})
            while not (export.ready or export.error):
                await asyncio.sleep(_ASK_EVERY_S)
                status = await writer.ask({})
                export.done, export.total = status["done"], status["total"]
                export.ready, export.error = status["ready"], status["problem"]

    def _drop(self, id: str) -> None:
        if keeper := self._keepers.get(id):
            keeper.cancel()
        _close_later(self._exports.pop(id).file)

    def _named_by(self, request: web.Request) -> _Export:
        if export := self._exports.get(request.match_info["id"]):
            return export
        raise Problem(404, "not-found", "That export is no longer kept. Ask for it again.")

    async def _status(self, request: web.Request) -> web.Response:
        export = self._named_by(request)
        return web.json_response(
            {key: getattr(export, key) for key in ("done", "total", "ready", "error")}
        )

    async def _download(self, request: web.Request) -> web.StreamResponse:
        export = self._named_by(request)
        if not export.ready:
            raise Problem(409, "not-ready", export.error or "The export is still being written.")
        if self._downloads.locked():
            raise Problem(429, "busy", f"{_MAX_DOWNLOADS} downloads are under way. Wait for one.")
        # A descriptor of its own, so that the export's end does not cut the download short.
        file = os.fdopen(os.dup(export.file.fileno()), "rb")
        response = web.StreamResponse(
            headers=disposition("attachment", export.run_id, export.suffix)
        )
        response.content_type = export.media_type
        response.content_length = os.fstat(file.fileno()).st_size
        try:
            async with self._downloads:
                with suppress(ConnectionError):
                    await response.prepare(request)
                    await _send(file, response)
        except TimeoutError:
            if request.transport:
                request.transport.abort()
        finally:
            _close_later(file)
        return response


async def _send(file: IO[bytes], response: web.StreamResponse) -> None:
    offset = 0
    while chunk := await asyncio.to_thread(os.pread, file.fileno(), _CHUNK_BYTES, offset):
        await asyncio.wait_for(response.write(chunk), _CHUNK_SENT_WITHIN_S)
        offset += len(chunk)


def _close_later(file: IO[bytes]) -> None:
    """Giving a large file's blocks back takes a while."""
    asyncio.get_running_loop().run_in_executor(None, file.close)
