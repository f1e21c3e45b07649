"""What every request passes: the checks of Host, Origin and login, and the form of errors."""

import logging
import re

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from evcell.allowance import SparingLog
from evcell.config import Console, is_loopback
from evcell.console.logins import Logins
from evcell.console.problems import Problem
from evcell_drivers.inputs import InputError

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; "
        "form-action 'self'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::[0-9]{1,5})?")
# The page itself holds nothing of the cell, and is needed to log in.
_OPEN_TO_ALL = {"/", "/static/{name}", "/api/session", "/api/login", "/api/logout"}


def gate(config: Console, logins: Logins) -> Middleware:
    defects = SparingLog(logging.ERROR, "console request failed")

    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            _check_host(request, config)
            _check_origin(request)
            _check_login(request, logins)
            return await handler(request)
        except Problem as raised:
            problem = raised
        except InputError as error:
            problem = Problem(400, "bad-request", str(error))
        except web.HTTPException as error:
            problem = Problem.of_status(error.status)
        except ConnectionError:  # nobody is left to tell
            raise
        except Exception as error:
            defects.write(path=request.path, exc_info=error)
            problem = Problem(500, "internal-error", "The console failed. Its log has the cause.")
        headers = {"WWW-Authenticate": "Bearer"} if problem.status == 401 else None
        document = {"error": problem.document()}
        return web.json_response(document, status=problem.status, headers=headers)

    return admit


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "evcell"
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def _check_host(request: web.Request, config: Console) -> None:
    """Against DNS rebinding. The port is free, so that a tunnel may change it."""
    found = _HOST.fullmatch(request.headers.get("Host", "").lower())
    host = found and (found["address"] or found["name"])
    if not (host and (is_loopback(host) or host in (config.host, *config.host_names))):
        raise Problem(403, "bad-host", "The console has no such name: see console.host_names.")


def _check_origin(request: web.Request) -> None:
    """Another port of this host is another origin, though the browser gives it our cookie."""
    ours = f"{request.scheme}://{request.host}".lower()
    foreign = any(origin.lower() != ours for origin in request.headers.getall("Origin", ()))
    # A browser names no origin when a page loads an image or a script, or follows a link.
    by_a_link = request.method == "GET" and request.headers.get("Sec-Fetch-Dest") == "document"
    fetched = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    if foreign or (fetched and not by_a_link):
        raise Problem(403, "bad-origin", "The request came from a page that is not the console's.")


def _check_login(request: web.Request, logins: Logins) -> None:
    resource = request.match_info.route.resource
    if resource and resource.canonical in _OPEN_TO_ALL:
        return
    if not logins.may_view(request):
        logins.require(request)
