"""The console, seen from the daemon.

The daemon holds the listening socket, and never accepts on it. So it need not wait for the
console's process to start, the address outlasts that process, and a browser that comes in between
is answered a moment later.
"""

import asyncio
import errno
import logging
import os
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NoReturn

import structlog

from evcell.allowance import SparingLog
from evcell.config import Console
from evcell.console.settings import Settings, tls_context, with_files_from
from evcell.mqtt.connection import Connection
from evcell.processes import Peer, child
from evcell_drivers.inputs import InputError

log = structlog.get_logger()

USUAL_PORT = 8634

_PROCESS = "evcell.console.process"
_STARTS_WITHIN_S = 120.0
_ASK_EVERY_S = 1.0
_ANSWERS_WITHIN_S = 10.0
_RESTART_AFTER_S = 1.0
_LONGEST_PAUSE_S = 30.0


class ConsoleKeeper:
    def __init__(
        self, config: Console, data_dir: Path, http_port: int | None, *, config_dir: Path = Path()
    ) -> None:
        self._config = with_files_from(config, config_dir)
        self._data_dir = data_dir.absolute()
        self._http_port = http_port
        if not config.enabled and http_port:
            raise InputError("console.enabled: is false, so --http-port has nothing to serve")
        try:
            if config.enabled:
                tls_context(self._config)
        except InputError as error:
            raise InputError(f"console.{error}") from None

    @asynccontextmanager
    async def running(self, connection: Connection) -> AsyncIterator[Connection]:
        """Give `connection` with the console's address and a new token."""
        listener = self._listen() if self._config.enabled else None
        if listener is None:
            yield connection
            return
        token = secrets.token_urlsafe(32)
        settings = Settings(
            connection=connection, data_dir=self._data_dir, token=token, console=self._config
        )
        with listener:
            url = self._url(listener.getsockname()[1])
            keeping = asyncio.create_task(_keep_running(settings, listener))
            try:
                yield connection.model_copy(update={"console_url": url, "console_token": token})
            finally:
                keeping.cancel()
                with suppress(asyncio.CancelledError):
                    await keeping

    def _listen(self) -> socket.socket | None:
        host = self._config.host
        asked = self._config.port if self._http_port is None else self._http_port
        try:
            return _listen_where_possible(host) if asked is None else _listen_on(host, asked)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            place = _bracketed(host) + (f":{asked}" if asked else "")
            message = f"the console cannot listen on {place}: {cause}"
            setting = "console.port" if self._http_port is None else "--http-port"
            # This may be a restart at night, and the cell needs its daemon more than its console.
            log.error("no console", cause=f"{message}. See console.host and {setting}")
            return None

    def _url(self, port: int) -> str:
        scheme = "https" if self._config.cert_file else "http"
        host = next(iter(self._config.host_names), self._config.host)
        return f"{scheme}://{_bracketed(host)}:{port}"


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def _listen_on(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")


def _listen_where_possible(host: str) -> socket.socket:
    try:
        return _listen_on(host, USUAL_PORT)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
    return _listen_on(host, 0)


async def _keep_running(settings: Settings, listener: socket.socket) -> NoReturn:
    message = {"settings": settings.model_dump(mode="json"), "listener": listener.fileno()}
    trouble = SparingLog(logging.ERROR, "console stopped")
    pause_s = _RESTART_AFTER_S
    while True:
        try:
            async with child(_PROCESS, pass_fds=[listener.fileno()]) as console:
                async with asyncio.timeout(_STARTS_WITHIN_S):
                    await console.ask(message)
                pause_s = _RESTART_AFTER_S
                await _until_it_fails(console)
        except TimeoutError:
            trouble.write(cause="its process hung")
        except Exception as error:  # whatever it is, the daemon goes on
            trouble.write(cause=str(error))
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


async def _until_it_fails(console: Peer) -> NoReturn:
    """One that hangs would keep the address, and with it every browser's Abort."""
    while True:
        await asyncio.sleep(_ASK_EVERY_S)
        async with asyncio.timeout(_ANSWERS_WITHIN_S):
            await console.ask({})
