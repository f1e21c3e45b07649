"""Reading what a request carries."""

import asyncio
from typing import Any

from aiohttp import web

from evcell.commands import MAX_PAYLOAD_BYTES, Refusal, decode_object
from evcell.console.problems import Problem

MAX_BODY_BYTES = MAX_PAYLOAD_BYTES

_BODY_WITHIN_S = 10


async def json_body(request: web.Request) -> dict[str, Any]:
    """By the rules for an MQTT command. No body is an empty object."""
    try:
        body = await asyncio.wait_for(request.read(), _BODY_WITHIN_S)
        return decode_object(body) if body else {}
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Problem(400, "bad-request", "The request's body did not arrive whole.") from None
    except Refusal as refusal:
        raise Problem(400, "bad-request", str(refusal)) from None
