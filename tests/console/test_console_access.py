"""Who may see the cell, and who may command it."""

import asyncio
import ssl
import subprocess
from contextlib import AsyncExitStack

import aiohttp
import pytest

from console.console_rig import BEARER, TOKEN, console, hear, in_a_loop, until
from evcell.console import connections, operators
from mosquitto import certificate
from support import EVCELL

HOUR_S = 3600
PASSWORD = "correct horse ☃"
CHANGES = [
    *(("POST", f"/api/commands/{name}") for name in ("start", "answer", "abort", "reset")),
    ("POST", "/api/commands/resume"),
    ("POST", "/api/commands/check"),
    ("POST", "/api/files/schedule"),
    ("PUT", "/api/vehicles/car"),
    ("DELETE", "/api/vehicles/car"),
]
VIEWS = [
    *(("GET", f"/api/{path}") for path in ("live", "sequences", "schedules/udds", "vehicles")),
    *(("GET", f"/api/runs{path}") for path in ("", "/a", "/a/events", "/a/envelope", "/a/report")),
    *(("GET", f"/api/{path}") for path in ("compare", "exports/a", "exports/a/file")),
    ("POST", "/api/runs/a/exports"),
]


@pytest.fixture
def networked(tmp_path):
    """The settings of a console that has a name on the network. It still binds to loopback."""
    certificate(tmp_path, "ca")
    certificate(tmp_path, "console", issuer="ca")
    return {
        "host_names": ["Cell-1.example"],
        "cert_file": tmp_path / "console.crt",
        "key_file": tmp_path / "console.key",
        "ssl": ssl.create_default_context(cafile=tmp_path / "ca.crt"),
    }


@pytest.fixture
def logins(tmp_path):
    path = tmp_path / "operators"
    operators.write(path, {"day shift": operators.hash_of(PASSWORD)})
    return path


@in_a_loop
async def test_on_loopback_anybody_may_look_and_nobody_may_command(tmp_path):
    async with console(tmp_path) as browser:
        assert await browser.get("/api/session") == {
            "cell": "cell-1",
            "operator": None,
            "may_view": True,
            "may_command": False,
            "logins": ["token"],
        }
        assert (await browser.snapshot())["link"] == {"broker": False, "daemon": False}
        for authorization in ("", "Bearer", "Bearer wrong", "Bearer ü", f"Basic {TOKEN}"):
            for request in CHANGES:
                refusal = await browser.refusal(*request, headers={"Authorization": authorization})
                assert refusal == (401, "login-needed"), request


@in_a_loop
async def test_beyond_loopback_looking_needs_a_login_too(tmp_path, networked):
    async with console(tmp_path, **networked) as browser:
        for request in VIEWS + CHANGES:
            assert await browser.refusal(*request) == (401, "login-needed"), request
        for path in ("/", "/static/app.js"):
            assert (await browser.ask("GET", path)).status == 200
        assert not (await browser.get("/api/session"))["may_view"]
        assert await browser.get("/api/vehicles", headers=BEARER) == {}
        (cookie,) = (await browser.log_in()).cookies.values()
        assert (cookie["secure"], cookie["httponly"], cookie["samesite"]) == (True, True, "Strict")
        assert await browser.get("/api/vehicles") == {}
        await browser.get("/api/session", headers={"Host": "cell-1.example"})


@pytest.mark.parametrize("end", ["logout", "expiry"])
@in_a_loop
async def test_the_end_of_a_session_closes_its_socket_and_no_other(tmp_path, networked, end):
    now_s = [0]
    async with console(tmp_path, clock=lambda: now_s[0], **networked) as browser:
        await browser.log_in()
        async with browser.watch() as live, browser.another().watch(headers=BEARER) as other:
            await hear(live, "link")
            if end == "logout":
                await browser.ask("POST", "/api/logout")
            else:
                now_s[0] += 13 * HOUR_S
            async for _ in live:
                pass
            assert live.close_code == 1008  # RFC 6455: policy violation
            for _ in range(4):
                await hear(other, "link")


@pytest.mark.parametrize("tls", [False, True])
@in_a_loop
async def test_idle_connections_make_way_and_those_of_an_operator_stay(
    tmp_path, networked, monkeypatch, tls
):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 10)
    async with console(tmp_path, **(networked if tls else {})) as browser:
        await browser.log_in()
        async with browser.watch() as live:
            idle = [await asyncio.open_connection("127.0.0.1", browser.port) for _ in range(30)]
            assert (await browser.another().log_in()).status == 200
            for reader, _ in idle[:20]:
                assert await asyncio.wait_for(reader.read(), 20) == b""
            assert not idle[-1][0].at_eof()
            for _ in range(4):
                await hear(live, "link")
        for _, writer in idle:
            writer.close()


@in_a_loop
async def test_onlookers_cannot_take_the_last_live_view_from_an_operator(tmp_path):
    async with console(tmp_path) as onlooker, AsyncExitStack() as views:
        for _ in range(50):
            await views.enter_async_context(onlooker.watch())
        assert await onlooker.refusal("GET", "/api/live") == (503, "too-many-viewers")
        for _ in range(10):
            await hear(await views.enter_async_context(onlooker.watch(headers=BEARER)), "link")
        refusal = await onlooker.refusal("GET", "/api/live", headers=BEARER)
        assert refusal == (503, "too-many-viewers")


@in_a_loop
async def test_a_session_in_use_outlasts_the_longest_test_but_not_a_week(tmp_path):
    now_s = [0]
    async with console(tmp_path, clock=lambda: now_s[0]) as browser:
        await browser.log_in()
        for hour in range(11, 180, 11):
            now_s[0] = hour * HOUR_S
            assert await browser.operator() == ("night shift" if hour < 168 else None)


@in_a_loop
async def test_a_copy_of_the_cookie_is_worthless_after_the_logout(tmp_path):
    async with console(tmp_path) as browser:
        (cookie,) = (await browser.log_in()).cookies.values()
        copy, other = {"Cookie": f"{cookie.key}={cookie.value}"}, browser.another()
        assert (await other.get("/api/session", headers=copy))["may_command"]
        await browser.ask("POST", "/api/logout")
        assert not (await other.get("/api/session", headers=copy))["may_command"]


@in_a_loop
async def test_two_cells_on_one_host_keep_their_own_logins(tmp_path):
    (tmp_path / "b").mkdir()
    async with console(tmp_path) as a, console(tmp_path / "b") as b:
        b = b.another(a.jar)
        await a.log_in("at a")
        assert await b.operator() is None
        await b.log_in("at b")
        assert (await a.operator(), await b.operator()) == ("at a", "at b")


@in_a_loop
async def test_a_restart_keeps_the_sessions_whose_credential_still_holds(tmp_path, logins):
    async with console(tmp_path, operators_file=logins) as by_token:
        by_password = by_token.another()
        (cookie,) = (await by_token.log_in()).cookies.values()
        await by_password.log_in("day shift", password=PASSWORD)
    kept = (tmp_path / "console-sessions.json").read_text()
    assert cookie.value not in kept
    assert TOKEN not in kept
    for token, expected in ((TOKEN, "night shift"), ("that of the next daemon", None)):
        async with console(tmp_path, operators_file=logins, token=token, port=by_token.port) as new:
            assert await new.another(by_token.jar).operator() == expected
            assert await new.another(by_password.jar).operator() == "day shift"


@in_a_loop
async def test_many_logins_push_out_only_sessions_of_their_own_kind(tmp_path, logins):
    async with console(tmp_path, operators_file=logins) as operator:
        await operator.log_in("day shift", password=PASSWORD)
        others = [operator.another() for _ in range(51)]
        for other in others:
            await other.log_in()
        assert [await each.operator() for each in others[:2]] == [None, "night shift"]
        assert await operator.operator() == "day shift"


@in_a_loop
async def test_wrong_passwords_are_throttled_and_lock_out_nobody_who_is_in(tmp_path, logins):
    async with console(tmp_path, operators_file=logins) as operator:
        other = operator.another()
        await operator.log_in("day shift", password=PASSWORD)
        wrong_name = await other.log_in("nobody", password=PASSWORD)
        wrong_password = await other.log_in("day shift", password="wrong")
        assert (wrong_name.status, wrong_name.body) == (401, wrong_password.body)
        statuses = [(await other.log_in(token="wrong")).status for _ in range(20)]
        assert (statuses[0], set(statuses)) == (401, {401, 429})
        tries = [await other.log_in("day shift", password="wrong") for _ in range(2)]
        assert 429 in [each.status for each in tries]
        assert await other.operator() is None
        assert await operator.operator() == "day shift"
        assert (await other.log_in()).status == 200


@in_a_loop
async def test_operators_are_added_and_removed_while_the_console_runs(tmp_path):
    config = tmp_path / "cell.toml"
    config.write_text(
        'cell = "cell-1"\nconsole.operators_file = "operators"\ndevices.ambient.driver = "any"\n'
    )

    def manage(*arguments, password=""):
        command = [*EVCELL, "console", *arguments, "--config", config]
        return subprocess.run(command, input=password.encode(), capture_output=True)

    async with console(tmp_path, operators_file=tmp_path / "operators") as browser:
        short = manage("add-operator", "Zoë: lab 2", password="short\n")
        assert (short.returncode, b"8 to 1000 characters" in short.stderr) == (2, True)
        assert manage("add-operator", "Zoë: lab 2", password=f"{PASSWORD}\r\n").returncode == 0
        assert PASSWORD not in (tmp_path / "operators").read_text()
        assert (tmp_path / "operators").stat().st_mode & 0o777 == 0o640

        async def logged_in():
            return (await browser.log_in("Zoë: lab 2", password=PASSWORD)).status == 200

        async def logged_out():
            return await browser.operator() is None

        await until(logged_in)
        assert await browser.operator() == "Zoë: lab 2"
        assert manage("remove-operator", "Zoë: lab 2").returncode == 0
        await until(logged_out)

    (tmp_path / "operators").write_text("day shift:a plain password\n")
    damaged = manage("add-operator", "another", password=PASSWORD)
    assert (damaged.returncode, b"line 1 is not NAME:HASH" in damaged.stderr) == (2, True)
    assert b"plain" not in damaged.stderr
    assert (tmp_path / "operators").read_text() == "day shift:a plain password\n"


@in_a_loop
async def test_only_its_own_names_and_its_own_page_are_served(tmp_path):
    async with console(tmp_path) as browser:
        await browser.log_in()
        for host in ("localhost", f"LOCALHOST:{browser.port}", "[::1]:9000"):
            await browser.get("/api/session", headers={"Host": host, "Origin": f"http://{host}"})
        foreign = [
            *({"Host": host} for host in ("other.example", "localhost.example", "a@localhost", "")),
            {"Host": "other.example", "Origin": "http://other.example"},
            {"Origin": "http://other.example"},
            {"Origin": "null"},
            {"Origin": f"http://127.0.0.1:{browser.port + 1}"},
            {"Origin": f"https://127.0.0.1:{browser.port}"},
            {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "image"},
        ]
        for headers in foreign:
            code = "bad-host" if "Host" in headers else "bad-origin"
            for request in (("GET", "/"), ("POST", "/api/login"), *VIEWS, *CHANGES):
                assert await browser.refusal(*request, headers=headers) == (403, code), headers
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await browser.watch(headers=headers)
        async with browser.watch(origin=browser.url) as live:
            await hear(live, "link")
        by_a_link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
        assert (await browser.ask("GET", "/", headers=by_a_link)).status == 200


@in_a_loop
async def test_the_page_is_served_with_its_guards_and_nothing_beside_it(tmp_path):
    async with console(tmp_path) as browser:
        for path in ("/", "/static/app.js", "/api/session", "/no/such/page"):
            headers = (await browser.ask("GET", path)).headers
            assert "default-src 'self';" in headers["Content-Security-Policy"]
            assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
            assert headers["X-Content-Type-Options"] == "nosniff"
        assert (await browser.ask("GET", "/static/lib/dom.js")).content_type == "text/javascript"
        for name in ("../app.py", "..%2Fapp.py", "%2e%2e/static/app.js", "lib", "%00", __file__):
            assert await browser.refusal("GET", f"/static/{name}") == (404, "not-found")


@in_a_loop
async def test_a_bad_body_is_named_and_no_secret_is_echoed(tmp_path):
    async with console(tmp_path) as browser:
        for body in (
            b"{",
            b"[]",
            b"\xff",
            b"[" * 5000,
            b'{"operator": "\\ud800", "token": "s3cret"}',
            b'{"operator": " ", "token": "s3cret"}',
            b'{"operator": "\\u001b[2J", "token": "s3cret"}',
            b'{"operator": "a", "password": ["s3cret"]}',
        ):
            response = await browser.ask("POST", "/api/login", data=body)
            assert (response.status, b"s3cret" in response.body) == (400, False), body
        assert await browser.refusal("POST", "/api/login", data=b" " * 70_000) == (413, "too-large")
