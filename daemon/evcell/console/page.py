"""The page's own files."""

from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).parent / "static"
# Not the machine's table of types, by which a module might not count as a script.
_MEDIA_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".png": "image/png",
    ".svg": "image/svg+xml",
}


def routes() -> list[web.RouteDef]:
    """A request picks from what was read at the start, so it never names a path."""
    files = {
        path.relative_to(_FOLDER).as_posix(): (path.read_bytes(), _MEDIA_TYPES[path.suffix])
        for path in _FOLDER.rglob("*")
        if path.suffix in _MEDIA_TYPES
    }

    async def serve(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in files:
            raise web.HTTPNotFound
        body, media_type = files[name]
        return web.Response(body=body, headers={"Content-Type": media_type})

    return [web.get("/", serve), web.get("/static/{name:.+}", serve)]
