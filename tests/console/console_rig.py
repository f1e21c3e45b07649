"""The console's server over a real broker, with the test in the daemon's place."""

import asyncio
import functools
import json
import socket
from contextlib import AsyncExitStack, asynccontextmanager

import aiohttp

from evcell.config import Console
from evcell.console.app import serving
from evcell.console.sessions import Sessions
from evcell.console.settings import Settings
from evcell.mqtt.broker import embedded_broker
from evcell.mqtt.connection import Connection
from evcell.mqtt.link import Link
from live import PATIENCE_S

TOKEN = "the-token-of-this-test"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def in_a_loop(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        asyncio.run(asyncio.wait_for(test(*arguments, **keywords), 2 * PATIENCE_S))

    return run


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (value := await condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return value


class Browser:
    """An HTTP client with cookies of its own."""

    def __init__(self, url, *, ssl=True, jar=None):
        self.url = url
        self.jar = aiohttp.CookieJar(unsafe=True) if jar is None else jar
        connector = aiohttp.TCPConnector(ssl=ssl)
        self.http = aiohttp.ClientSession(cookie_jar=self.jar, connector=connector)

    async def ask(self, method, path, body=None, **options):
        """The response, with its `body`, and its `document` if that is JSON."""
        url = aiohttp.client.URL(self.url + path, encoded=True)  # as it is written, dots and all
        async with self.http.request(method, url, json=body, **options) as response:
            response.body = await response.read()
            if response.content_type == "application/json":
                response.document = json.loads(response.body)
            return response

    async def get(self, path, **options):
        response = await self.ask("GET", path, **options)
        assert response.status == 200, response.body
        return response.document

    async def refusal(self, *request, **options):
        response = await self.ask(*request, **options)
        return response.status, response.document.get("error", {}).get("code")

    async def log_in(self, operator="night shift", **secret):
        body = {"operator": operator} | (secret or {"token": TOKEN})
        return await self.ask("POST", "/api/login", body)

    async def operator(self):
        return (await self.get("/api/session"))["operator"]

    async def command(self, name, **fields):
        response = await self.ask("POST", f"/api/commands/{name}", fields)
        assert response.status == 200, response.body
        return response.document

    def watch(self, **options):
        return self.http.ws_connect(f"{self.url}/api/live", max_msg_size=0, **options)

    async def snapshot(self):
        async with self.watch() as live:
            first = await live.receive_json()
        assert first["topic"] == "snapshot"
        return first["document"]


async def hear(live, topic, holds=lambda document: True):
    """The next such document, whether it comes by itself or in a snapshot."""
    async with asyncio.timeout(PATIENCE_S):
        while True:
            message = await live.receive_json()
            heard = {message["topic"]: message["document"]}
            found = heard.get("snapshot", heard).get(topic)
            if isinstance(found, dict) and holds(found):
                return found


class StandIn:
    """It publishes what it is told to, and accepts every command."""

    def __init__(self, connection):
        self.connection = connection
        self.commands = []
        self.beating = True
        self._replies = []
        self.link = Link(connection, self._hear)

    def _hear(self, message):
        command = json.loads(message.payload)
        if message.name.startswith("cmd/"):
            self.commands.append((message.name, command))
            reply = self.publish(f"reply/{command['id']}", {"id": command["id"], "ok": True})
            self._replies.append(asyncio.create_task(reply))

    async def publish(self, name, document, retain=False):
        await self.link.publish(self.connection.topic(name), json.dumps(document), 1, retain)

    async def beat(self):
        while True:
            if self.beating:
                await self.publish("online", {"online": True, "instance": "one"}, retain=True)
            await asyncio.sleep(0.2)


@asynccontextmanager
async def stand_in():
    async with embedded_broker("cell-1", 0) as connection:
        daemon = StandIn(connection)
        async with daemon.link:
            await daemon.link.listen_to("cmd/+", qos=1)
            beating = asyncio.create_task(daemon.beat())
            yield daemon
            beating.cancel()


@asynccontextmanager
async def console(data_dir, daemon=None, *, clock=None, ssl=True, token=TOKEN, port=0, **config):
    """Give a browser. Its `another()` gives one more. With no daemon, there is no broker."""
    async with AsyncExitStack() as stack:
        if daemon:
            connection = daemon.connection
        else:  # a port that is ours, and refuses
            closed = stack.enter_context(socket.socket())
            closed.bind(("127.0.0.1", 0))
            connection = Connection(cell="cell-1", host="127.0.0.1", port=closed.getsockname()[1])
        settings = Settings(
            connection=connection, data_dir=data_dir, token=token, console=Console(**config)
        )
        listener = stack.enter_context(socket.create_server(("127.0.0.1", port)))
        port = listener.getsockname()[1]
        url = f"http{'s' * ('cert_file' in config)}://127.0.0.1:{port}"
        sessions = Sessions(data_dir, clock) if clock else None
        await stack.enter_async_context(serving(settings, listener, sessions))

        def another(jar=None):
            browser = Browser(url, ssl=ssl, jar=jar)
            stack.push_async_callback(browser.http.close)
            browser.another, browser.port = another, port
            return browser

        yield another()
