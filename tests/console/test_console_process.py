"""The console as a child of `serve` and `demo`."""

import json
import os
import pty
import re
import shutil
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from console.console_rig import Browser, hear, in_a_loop, stand_in, until
from evcell.config import Console, load_config
from evcell.console.keeper import USUAL_PORT, ConsoleKeeper
from evcell_drivers.inputs import InputError
from live import DISCHARGE_PARAMS, PATIENCE_S, wait_for
from mosquitto import certificate
from namespaces import Namespace
from programs import program
from support import EVCELL, ROOT, car_file, evcell

UP = {"broker": True, "daemon": True}


def children(pid, named):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    pids = [int(each) for listed in lists for each in listed.read_text().split()]
    return [each for each in pids if named in Path(f"/proc/{each}/cmdline").read_text()]


def login_is_stored(data):
    """That happens after the reply, so that a slow disk keeps nobody from Abort."""
    path = data / "console-sessions.json"
    return path.exists() and json.loads(path.read_text())


def has_ended(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    return True


@in_a_loop
async def test_a_run_outlives_its_console_and_the_console_does_not_outlive_the_daemon(serve):
    daemon = serve()
    url, token = daemon.connection["console_url"], daemon.connection["console_token"]
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+", url)
    browser = Browser(url)
    async with browser.http:
        assert (await browser.log_in(token=token)).status == 200
        reply = await browser.command("start", sequence="dc-discharge", params=DISCHARGE_PARAMS)
        prompt = daemon.until("state", lambda state: state["prompt"])["prompt"]

        (console,) = children(daemon.process.pid, "console.process")
        os.kill(console, signal.SIGKILL)
        wait_for(lambda: has_ended(console))

        async def remembers():
            snapshot = await browser.snapshot()
            return snapshot["events"] and snapshot

        snapshot = await until(remembers)
        assert snapshot["state"]["prompt"] == prompt
        assert [snapshot["events"][0][key] for key in ("kind", "operator")] == [
            "start",
            "night shift",
        ]
        answer = {"prompt_id": prompt["id"], "answer": prompt["choices"][0]}
        assert (await browser.command("answer", **answer))["ok"]
        assert (await browser.command("answer", **answer))["error"]["code"] == "stale-prompt"

        async with browser.watch() as live:
            os.kill(*children(daemon.process.pid, "broker_process"), signal.SIGKILL)
            await hear(live, "link", lambda link: not link["broker"])
            await hear(live, "link", UP.__eq__)
            assert (await browser.command("abort"))["ok"]
            result = await hear(live, "result")
        assert (result["run_id"], result["outcome"]) == (reply["run_id"], "aborted")
        assert (await browser.get("/api/runs"))[0]["operator"] == "night shift"

    assert evcell("console", "link", data=daemon.data).stdout == f"{url}/#token={token}\n"
    logged = json.dumps(daemon.log())
    assert (url in logged, token in logged) == (True, False)
    (console,) = children(daemon.process.pid, "console.process")
    (worker,) = children(console, "worker_process")
    daemon.kill()
    wait_for(lambda: has_ended(console) and has_ended(worker))


@in_a_loop
async def test_a_console_that_hangs_is_replaced(tmp_path):
    keeper = ConsoleKeeper(Console(), tmp_path, 0)
    async with stand_in() as daemon, keeper.running(daemon.connection) as found:
        browser = Browser(found.console_url)
        async with browser.http:
            await browser.log_in(token=found.console_token)
            wait_for(lambda: login_is_stored(tmp_path))
            (hung,) = children(os.getpid(), "console.process")
            os.kill(hung, signal.SIGSTOP)
            later = Browser(found.console_url, jar=browser.jar)
            async with later.http:
                assert (await later.command("abort"))["ok"]
        assert has_ended(hung)


def test_a_port_that_is_taken(serve_config, cleanup):
    with suppress(OSError):  # another has taken it for us
        cleanup.enter_context(socket.create_server(("127.0.0.1", USUAL_PORT)))
    daemon = serve_config({"console": {}}).connect()
    assert not daemon.connection["console_url"].endswith(f":{USUAL_PORT}")
    daemon.close()

    port = cleanup.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    cause = f"cannot listen on 127.0.0.1:{port}: Address already in use"
    daemon = serve_config({"console": {"port": port}}).connect()
    assert daemon.connection["console_url"] is None
    assert any(line["level"] == "error" and cause in line["cause"] for line in daemon.log())


def test_a_taken_http_port_does_not_keep_the_daemon_from_its_cell(serve, cleanup):
    port = cleanup.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    daemon = serve("--http-port", port)
    assert daemon.connection["console_url"] is None
    (cause,) = (line["cause"] for line in daemon.log() if line["event"] == "no console")
    assert re.search(f"127.0.0.1:{port}: Address already in use.*--http-port", cause)


def test_a_console_that_is_turned_off_has_no_process(serve_config):
    daemon = serve_config({"console": {"enabled": False}}).connect()
    assert daemon.connection["console_url"] is None
    assert children(daemon.process.pid, "console.process") == []
    assert evcell("console", "link", data=daemon.data).returncode == 2


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('host = "0.0.0.0"', "needs TLS"),
        ('host = "::"', "needs TLS"),
        ('host = "192.0.2.1"', "needs TLS"),
        ('host_names = ["proxy.example"]', "needs TLS"),
        ('host = "0.0.0.0", cert_file = "a", key_file = "b"', "needs host_names"),
        ('host = "cell.example"', "console.host: should be an IP address"),
        ('host_names = ["https://cell.example"]', "should be a bare name"),
        ('cert_file = "a"', "cert_file needs key_file"),
        ("prot = 1", "did you mean 'port'"),
    ],
)
def test_a_table_that_is_refused(tmp_path, keys, cause):
    path = tmp_path / "cell.toml"
    path.write_text(f'cell = "a"\nconsole = {{{keys}}}\ndevices.ambient.driver = "any"\n')
    with pytest.raises(InputError, match=cause):
        load_config(path)


LAB = """
import asyncio, pathlib, ssl, sys
from console.console_rig import Browser
from evcell.config import Console
from evcell.console.keeper import ConsoleKeeper
from evcell.mqtt.broker import embedded_broker

async def main(folder):
    files = {"cert_file": "console.crt", "key_file": "console.key"}
    config = Console(host="0.0.0.0", host_names=["192.0.2.1"], **files)
    keeper = ConsoleKeeper(config, folder, None, config_dir=folder)
    async with embedded_broker("cell-1", 0) as broker, keeper.running(broker) as found:
        trust = ssl.create_default_context(cafile=folder / "ca.crt")
        browser = Browser(found.console_url, ssl=trust)
        async with browser.http:
            print(found.console_url, *await browser.refusal("GET", "/api/runs"))
            await browser.log_in(token=found.console_token)
            begun = await browser.ask("POST", "/api/runs/last/exports", {"format": "csv"})
            path = "/api/exports/" + begun.document["id"]
            while not ((status := await browser.get(path))["ready"] or status["error"]):
                await asyncio.sleep(0.1)
            print(status["error"], *await browser.refusal("GET", path + "/file"))

asyncio.run(main(pathlib.Path(sys.argv[1])))
"""


def test_on_a_network_of_its_own_and_with_little_room_for_exports(tmp_path, cleanup):
    lab = Namespace(cleanup)
    lab.ip("address add 192.0.2.1/32 dev lo")
    certificate(tmp_path, "ca")
    certificate(tmp_path, "console", issuer="ca", names="IP:192.0.2.1")
    shutil.copy(ROOT / "tests/stores/format-1/evcell.sqlite", tmp_path)
    (tmp_path / "tmp").mkdir()
    # `ip netns exec` gives it mounts of its own too.
    small = [program("sh"), "-c", 'mount -t tmpfs -o size=500m none "$TMPDIR" && exec "$@"', "sh"]
    done = subprocess.run(
        [*lab.prefix, *small, EVCELL[0], "-c", LAB, tmp_path],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests"), "TMPDIR": str(tmp_path / "tmp")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    viewing, export = done.stdout.splitlines()
    assert viewing == "https://192.0.2.1:8634 401 login-needed"
    assert re.fullmatch("The export would leave less than 1 GiB free.* 409 not-ready", export)


@in_a_loop
async def test_the_demo_gives_a_terminal_its_link_and_can_be_kept_open(tmp_path, cleanup):
    screen, terminal = pty.openpty()
    cleanup.callback(os.close, screen)
    options = ["--speed", "1", "--keep-open", "--http-port", "0", "--json"]
    command = [*EVCELL, "demo", *options, "--vehicle", car_file(tmp_path, 60), "--data", tmp_path]
    demo = subprocess.Popen(  # noqa: ASYNC220
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "dumb"}
    )
    cleanup.enter_context(demo)
    cleanup.callback(demo.kill)
    os.close(terminal)
    shown = ""
    while not (link := re.search(r"(http://\S+)/#token=([\w-]+)\s", shown)):
        shown += os.read(screen, 4096).decode()
    browser = Browser(link[1])
    async with browser.http, browser.watch() as live:
        await browser.log_in(token=link[2])
        await hear(live, "state", lambda state: state["status"] == "running")
        assert (await browser.command("abort"))["ok"]
        first = await hear(live, "result")
        while "stays open" not in shown:
            shown += os.read(screen, 4096).decode()
        reply = await browser.command("start", sequence="dc-discharge", params=DISCHARGE_PARAMS)
        await hear(live, "state", lambda s: s["run_id"] == reply["run_id"] and s["prompt"])
    demo.send_signal(signal.SIGINT)
    assert json.loads(demo.communicate(timeout=PATIENCE_S)[0])["run_id"] == first["run_id"]
