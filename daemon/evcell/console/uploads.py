"""Turning a file that an operator chose into a parameter's value. The file is not kept."""

import asyncio
import shlex
import tempfile
from pathlib import Path

from aiohttp import web
from pydantic import Field

from evcell.console.logins import Logins
from evcell.console.problems import Problem
from evcell.console.workers import Workers
from evcell_drivers.inputs import InputError, Model, validate

MAX_UPLOAD_BYTES = 8 << 20
_ARRIVES_WITHIN_S = 30
_MOST_AT_ONCE = 4


class _About(Model):
    name: str = Field(default="file", min_length=1, max_length=255)
    options: str = Field(default="", max_length=1000)  # as on the command line


class Uploads:
    def __init__(self, data_dir: Path, logins: Logins) -> None:
        self._logins = logins
        self._workers = Workers(data_dir, count=1, within_s=30)  # so no list or form waits for it
        self._places = asyncio.Semaphore(_MOST_AT_ONCE)

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/api/files/{kind:[a-z-]+}", self._read)]

    async def close(self) -> None:
        await self._workers.close()

    async def _read(self, request: web.Request) -> web.Response:
        self._logins.require(request)
        about = validate(_About, dict(request.query))
        maps, reading = _split(about.options)
        if self._places.locked():
            raise Problem(503, "busy", "The console is reading other files. Try again in a moment.")
        async with self._places:
            content = await _body(request)
            with tempfile.TemporaryDirectory(prefix="evcell-upload-") as folder:
                path = Path(folder, "upload")
                await asyncio.to_thread(path.write_bytes, content)
                answer = await self._workers.do(
                    "param_from_file",
                    kind=request.match_info["kind"],
                    path=str(path),
                    name=about.name,
                    maps=maps,
                    reading=reading,
                )
        return web.json_response(text=answer)


async def _body(request: web.Request) -> bytes:
    too_large = Problem(
        413, "too-large", f"The file is larger than the limit of {MAX_UPLOAD_BYTES >> 20} MiB."
    )
    if (request.content_length or 0) > MAX_UPLOAD_BYTES:
        raise too_large
    try:
        reading = request.clone(client_max_size=MAX_UPLOAD_BYTES + 1).read()
        return await asyncio.wait_for(reading, _ARRIVES_WITHIN_S)
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Problem(400, "bad-request", "The file did not arrive whole.") from None


def _split(options: str) -> tuple[list[str], list[str]]:
    """The values of --map, and those of --read."""
    values: dict[str, list[str]] = {"--map": [], "--read": []}
    try:
        words = shlex.split(options)
        for option, value in zip(words[::2], words[1::2], strict=True):
            values[option].append(value)
    except (KeyError, ValueError):
        raise InputError(
            "options: write them as --map 'speed=2[mph]' --read decimal=comma"
        ) from None
    return values["--map"], values["--read"]
