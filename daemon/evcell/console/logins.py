"""Who a request comes from, and the routes by which one logs in and out."""

import asyncio
import hmac
import logging
from collections import OrderedDict
from typing import NoReturn

import structlog
from aiohttp import web
from pydantic import Field

from evcell.allowance import Allowance, SparingLog
from evcell.console import operators
from evcell.console.bodies import json_body
from evcell.console.problems import Problem
from evcell.console.sessions import LONGEST_S, Sessions, digest
from evcell.console.settings import Settings
from evcell_drivers.inputs import InputError, Model

log = structlog.get_logger()

SCRIPT = "script"  # the name in the record of whoever brings the bare token

_TRIES_AT_ONCE = 10
_TRIES_PER_S = 1 / 6
_ADDRESSES_REMEMBERED = 1000
_MAX_CHECKS_WAITING = 8
_READ_OPERATORS_EVERY_S = 1.0


class _Login(Model):
    operator: str
    token: str | None = None
    password: str | None = Field(default=None, max_length=operators.MAX_PASSWORD_CHARS)


class Logins:
    def __init__(self, settings: Settings, port: int, sessions: Sessions) -> None:
        self._settings = settings
        self._sessions = sessions
        self._token = digest(settings.token)
        self._tls = settings.console.cert_file is not None
        # A browser keeps one set of cookies for all the ports of a host.
        self._cookie = f"{'__Host-' * self._tls}evcell-{settings.connection.cell}-{port}"
        self._hashes: dict[str, str] = {}
        self._file_trouble = ""
        self._tries: OrderedDict[str | None, Allowance] = OrderedDict()
        self._checks_waiting = 0
        self._checking = asyncio.Lock()
        self._refusals = SparingLog(logging.WARNING, "console login refused")
        self._read_operators()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/session", self._session),
            web.post("/api/login", self._log_in),
            web.post("/api/logout", self._log_out),
        ]

    def operator(self, request: web.Request) -> str | None:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return SCRIPT if self._is_token(token.strip()) else None
        session = self._sessions.use(request.cookies.get(self._cookie, ""))
        if session is None:
            return None
        # A new token or password ends the sessions that the old one opened.
        hashed = self._hashes.get(session.operator)
        current = session.credential in (self._token, hashed and digest(hashed))
        return session.operator if current else None

    def require(self, request: web.Request) -> str:
        if operator := self.operator(request):
            return operator
        raise Problem(401, "login-needed", "Log in first.")

    def may_view(self, request: web.Request) -> bool:
        return bool(self.operator(request)) or not self._settings.console.beyond_loopback

    async def follow_operators_file(self) -> NoReturn:
        while True:
            await asyncio.sleep(_READ_OPERATORS_EVERY_S)
            await asyncio.to_thread(self._read_operators)

    def _read_operators(self) -> None:
        path = self._settings.console.operators_file
        try:
            self._hashes, self._file_trouble = operators.read(path) if path else {}, ""
        except InputError as error:
            if str(error) != self._file_trouble:
                log.error("console passwords not read", cause=str(error))
            self._hashes, self._file_trouble = {}, str(error)

    def _is_token(self, token: str) -> bool:
        return hmac.compare_digest(digest(token), self._token)

    def _describe(self, operator: str | None) -> web.Response:
        console = self._settings.console
        return web.json_response(
            {
                "cell": self._settings.connection.cell,
                "operator": operator,
                "may_view": bool(operator) or not console.beyond_loopback,
                "may_command": bool(operator),
                "logins": ["token", "password"] if console.operators_file else ["token"],
            }
        )

    async def _session(self, request: web.Request) -> web.Response:
        return self._describe(self.operator(request))

    async def _log_in(self, request: web.Request) -> web.Response:
        try:
            login = _Login.model_validate(await json_body(request))
        except ValueError:  # not pydantic's message, which would quote the password
            raise InputError("Give an operator, with a token or a password, as text.") from None
        name = operators.checked_name(login.operator)
        if login.password is not None:
            credential = await self._check_password(request.remote, name, login.password)
        else:  # it is too long to be guessed, so the right one is never kept waiting
            credential = self._token if self._is_token((login.token or "").strip()) else None
            if credential is None:
                self._count_try(request.remote)
        if credential is None:
            self._refusals.write(address=request.remote)
            wrong = "token" if login.password is None else "name or password"
            raise Problem(401, "bad-login", f"The {wrong} is wrong.")
        self._sessions.end(request.cookies.get(self._cookie, ""))
        response = self._describe(name)
        self._set_cookie(response, self._sessions.begin(name, credential), LONGEST_S)
        return response

    async def _log_out(self, request: web.Request) -> web.Response:
        self._sessions.end(request.cookies.get(self._cookie, ""))
        response = self._describe(None)
        self._set_cookie(response, "", 0)
        return response

    def _set_cookie(self, response: web.Response, key: str, lasts_s: int) -> None:
        response.set_cookie(
            self._cookie, key, max_age=lasts_s, httponly=True, samesite="Strict", secure=self._tls
        )

    async def _check_password(self, address: str | None, name: str, password: str) -> str | None:
        self._count_try(address)
        if self._checks_waiting >= _MAX_CHECKS_WAITING:
            raise Problem(429, "too-many-logins", "Many are logging in. Try again in a moment.")
        hashed = self._hashes.get(name)
        self._checks_waiting += 1
        try:
            async with self._checking:
                right = await asyncio.to_thread(operators.matches, hashed, password)
        finally:
            self._checks_waiting -= 1
        return digest(hashed) if hashed and right else None

    def _count_try(self, address: str | None) -> None:
        """By address and not by name, or anybody could lock an operator out."""
        tries = self._tries.setdefault(address, Allowance(_TRIES_AT_ONCE, _TRIES_PER_S))
        self._tries.move_to_end(address)
        if len(self._tries) > _ADDRESSES_REMEMBERED:
            self._tries.popitem(last=False)
        if not tries.spend():
            raise Problem(429, "too-many-logins", "Too many tries. Wait ten seconds.")
