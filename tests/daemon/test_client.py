"""The public client and `cmd/check`, against a daemon in real time."""

import asyncio
import re
import sqlite3
import subprocess
import sys

import pytest

from evcell.client import Connection, RefusedError, UnreachableError, connect
from evcell.processes import free_port
from evcell.store import Reader
from live import PATIENCE_S, wait_for
from mqtt_rig import Client, code_of, payload
from support import ROOT


def test_the_manuals_example(serve):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/mqtt.md").read_text(), re.DOTALL)
    command = [sys.executable, "-c", example, serve(usable_kwh=5).data]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False)
    assert done.returncode == 0, done.stderr
    refusal, rate, outcome = done.stdout.splitlines()
    assert refusal.startswith("bad-params {'y_estimated_h': 'should be greater")
    assert (rate, outcome) == ("10000.0 W", "aborted")  # 5 kWh in half an hour


def test_tasks_share_a_client_through_a_trip_and_the_daemons_end(serve):
    daemon = serve()

    async def refusal_of(call):
        with pytest.raises(RefusedError) as refusal:
            await call
        return refusal.value.code

    async def main():
        settings = {
            k: daemon.connection[k] for k in ("cell", "host", "port", "username", "password")
        }
        async with connect(Connection(**settings), operator="tester") as cell:
            codes = await asyncio.gather(
                *map(refusal_of, (cell.reset(), cell.resume(), cell.abort()))
            )
            assert codes == ["not-tripped", "not-resumable", "no-run"]
            async with (
                cell.events() as events,
                cell.events() as again,
                cell.telemetry() as readings,
            ):
                run_id = await cell.start("recharge")
                ending = asyncio.create_task(cell.result(run_id))
                assert (await anext(events)).operator == (await anext(again)).operator == "tester"
                assert "contactors.estop" in (await anext(readings)).signals
                assert (await cell.state()).run_id == run_id
                assert not ending.done()
                daemon.cell.inject("estop")
                assert (await ending).reason.code == "estop"
                assert await cell.result(run_id) == await ending
                with pytest.raises(LookupError):
                    await cell.result("another")
                daemon.process.terminate()
                with pytest.raises(UnreachableError):
                    [reading async for reading in readings]

    asyncio.run(main())


def test_a_cell_that_is_not_there(tmp_path):
    async def reach(to):
        async with connect(to):
            pass

    with pytest.raises(UnreachableError, match=r"connection\.json: not found"):
        asyncio.run(reach(str(tmp_path)))
    with pytest.raises(UnreachableError, match="cannot be reached"):
        asyncio.run(reach(Connection(cell="a", host="127.0.0.1", port=free_port())))


def test_a_flood_of_checks_leaves_no_trace_and_takes_no_commands_place(serve):
    daemon = serve()
    ids = [f"check-{number}" for number in range(600)]  # more than the line of commands holds
    with Client(daemon.connection, "reply/#") as client:
        assert code_of(client.ask("check", "check-malformed")) == "bad-command"
        for each in ids:
            client.publish("cmd/check", payload(each, sequence="smct", params={"a_lbf": "x"}))
        assert code_of(client.ask("start", "start", sequence="recharge")) == "ok"
        assert code_of(client.ask("abort", "abort")) == "ok"
        wait_for(lambda: client.replies.keys() >= set(ids))
        assert {code_of(client.replies[each]) for each in ids} == {"bad-params", "overloaded"}
    assert [line for line in daemon.log() if str(line.get("id")).startswith("check-")] == []
    with Reader(daemon.data) as store:
        dump = "\n".join(sqlite3.connect(store.path).iterdump())
    assert '"start"' in dump
    assert not re.search(r"check-(\d|malformed)", dump)
