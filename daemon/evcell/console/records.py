"""The routes to what does not change: sequences, schedules and stored runs."""

import re
from pathlib import Path
from typing import Any

from aiohttp import web
from pydantic import Field

from evcell.config import NAME_PATTERN
from evcell.console.workers import Workers
from evcell_drivers.inputs import Model, validate

RUN = "/api/runs/{name}"

MAX_POINTS = 5000
MAX_SIGNALS = 32

# A report holds text from outside. Whatever that says, it can run nothing and fetch nothing.
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; sandbox allow-modals allow-same-origin"
)


class _View(Model):
    signals: list[str] = Field(min_length=1, max_length=MAX_SIGNALS)
    from_s: float | None = None
    to_s: float | None = None
    points: int = Field(default=1000, ge=1, le=MAX_POINTS)
    quick: bool = False


class _Report(Model):
    quick: bool = False


class _Pair(Model):
    a: str
    b: str


class Records:
    def __init__(self, data_dir: Path) -> None:
        # Apart, so that a list or a form never waits for a pass over all of a run's samples.
        self.brief = Workers(data_dir, count=2, within_s=60)
        self._lengthy = Workers(data_dir, count=2, within_s=300)
        self._sequences_json = ""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/sequences", self._sequences),
            web.get(f"/api/schedules/{{name:{NAME_PATTERN}}}", self._schedule),
            web.get("/api/runs", self._runs),
            web.get(RUN, self._run),
            web.get(f"{RUN}/events", self._events),
            web.get(f"{RUN}/envelope", self._envelope),
            web.get(f"{RUN}/report", self._report),
            web.get("/api/compare", self._compare),
        ]

    async def close(self) -> None:
        await self.brief.close()
        await self._lengthy.close()

    async def _sequences(self, request: web.Request) -> web.Response:
        self._sequences_json = self._sequences_json or await self.brief.do("sequences")
        return web.json_response(text=self._sequences_json)

    async def _schedule(self, request: web.Request) -> web.Response:
        text = await self.brief.do("schedule", **request.match_info, run=request.query.get("run"))
        return web.json_response(text=text)

    async def _runs(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self.brief.do("runs", query=_query(request)))

    async def _run(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self.brief.do("run", **request.match_info))

    async def _events(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self.brief.do("events", **request.match_info))

    async def _compare(self, request: web.Request) -> web.Response:
        pair = validate(_Pair, _query(request))
        return web.json_response(text=await self.brief.do("compare", a=pair.a, b=pair.b))

    async def _envelope(self, request: web.Request) -> web.Response:
        query = _query(request)
        if "signals" in query:
            query["signals"] = query["signals"].split(",")
        view = validate(_View, query)
        workers = self.brief if view.quick else self._lengthy
        text = await workers.do("envelope", **request.match_info, **view.model_dump())
        return web.json_response(text=text)

    async def _report(self, request: web.Request) -> web.Response:
        quick = validate(_Report, _query(request)).quick
        page = await self._lengthy.do("report_page", **request.match_info, quick=quick)
        headers = disposition("inline", request.match_info["name"], ".html")
        headers["Content-Security-Policy"] = _REPORT_POLICY
        return web.Response(text=page, content_type="text/html", headers=headers)


def disposition(kind: str, run_id: str, suffix: str) -> dict[str, str]:
    """The header that names a run's file in the browser."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", run_id)
    return {"Content-Disposition": f'{kind}; filename="{name}{suffix}"'}


def _query(request: web.Request) -> dict[str, Any]:
    """A form sends its empty fields too."""
    return {key: value for key, value in request.query.items() if value}
