"""Saved vehicles: sets of parameters, by name, in one file of the data directory."""

import asyncio
import json
from pathlib import Path
from typing import Any, Literal

from aiohttp import web

from evcell.console.bodies import json_body
from evcell.console.logins import Logins
from evcell.console.operators import checked_name
from evcell.console.problems import Problem
from evcell.files import write_privately
from evcell_drivers.inputs import MAX_FILE_BYTES, InputError, Model, quoted, read_json, validate

FILE_NAME = "vehicles.json"
MAX_VEHICLES = 500

Params = dict[str, Any]


class _File(Model):
    version: Literal[1]
    vehicles: dict[str, Params]


class _Saving(Model):
    params: Params


class Vehicles:
    def __init__(self, data_dir: Path, logins: Logins) -> None:
        self._path = data_dir / FILE_NAME
        self._logins = logins
        self._turn = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/vehicles", self._list),
            web.put("/api/vehicles/{name:.+}", self._save),
            web.delete("/api/vehicles/{name:.+}", self._delete),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        return web.json_response(await asyncio.to_thread(self._read))

    async def _save(self, request: web.Request) -> web.Response:
        self._logins.require(request)
        name = checked_name(request.match_info["name"])
        params = validate(_Saving, await json_body(request)).params
        async with self._turn:
            vehicles = await asyncio.to_thread(self._read) | {name: params}
            await asyncio.to_thread(self._write, vehicles)
        return web.json_response(vehicles)

    async def _delete(self, request: web.Request) -> web.Response:
        self._logins.require(request)
        name = request.match_info["name"]
        async with self._turn:
            vehicles = await asyncio.to_thread(self._read)
            if vehicles.pop(name, None) is None:
                raise Problem(404, "not-found", f"No vehicle is saved as {quoted(name)}.")
            await asyncio.to_thread(self._write, vehicles)
        return web.json_response(vehicles)

    def _read(self) -> dict[str, Params]:
        """Each change begins here, so a file that cannot be read is never replaced."""
        if not (self._path.exists() or self._path.is_symlink()):
            return {}
        try:
            document = read_json(self._path, or_cp1252=False)
            json.dumps(document, allow_nan=False)
            return _File.model_validate(document).vehicles
        except InputError as error:
            cause = str(error).removeprefix(f"{self._path}: ")
        except ValueError:  # not pydantic's message, which would quote the file
            cause = "is damaged, or from a newer evcell"
        advice = "It is left as it is: mend it or move it away."
        raise Problem(500, "damaged", f"{FILE_NAME} in the data directory: {cause}. {advice}")

    def _write(self, vehicles: dict[str, Params]) -> None:
        document = {"version": 1, "vehicles": dict(sorted(vehicles.items()))}
        try:
            text = json.dumps(document, indent=2, allow_nan=False) + "\n"
        except ValueError:
            raise InputError("params: a number is not finite") from None
        if len(vehicles) > MAX_VEHICLES or len(text) > MAX_FILE_BYTES:
            limit = f"{MAX_VEHICLES} vehicles, or {MAX_FILE_BYTES >> 20} MiB"
            raise Problem(409, "too-many-vehicles", f"The limit is {limit}. Delete one first.")
        try:
            write_privately(self._path, text, durable=True)
        except OSError as error:
            raise Problem(507, "not-saved", f"{FILE_NAME}: {error.strerror}.") from None
