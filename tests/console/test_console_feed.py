"""What browsers hear of the cell, and how their commands reach it."""

import json
from datetime import UTC, datetime, timedelta

from console.console_rig import BEARER, console, hear, in_a_loop, stand_in, until
from evcell.console.feed import Feed, Viewer

UP = {"broker": True, "daemon": True}


@in_a_loop
async def test_a_second_browser_is_told_what_the_first_has_heard(tmp_path):
    async with stand_in() as daemon:
        state, result = {"status": "running", "run_id": "new"}, {"run_id": "old"}
        await daemon.publish("state", state, retain=True)
        await daemon.publish("result", result, retain=True)
        async with console(tmp_path, daemon) as browser, browser.watch() as live:
            await hear(live, "link", UP.__eq__)
            events = [{"kind": "end", "run_id": "old"}, {"kind": "start", "run_id": "new"}]
            events.append({"kind": "reset", "run_id": None})
            for junk in ("{", "[1]", b"\xff"):
                await daemon.link.publish(daemon.connection.topic("event"), junk)
            for event in events:
                await daemon.publish("event", event)
                assert await hear(live, "event") == event
            reading = {"utc": "2026-01-01T00:00:00.000+00:00", "signals": {"a": float("nan")}}
            await daemon.publish("telemetry", reading)
            reading["signals"]["a"] = None
            assert await hear(live, "telemetry") == reading
            assert await browser.another().snapshot() == {
                "link": UP,
                "state": state,
                "result": result,
                "events": events[1:],
                "telemetry": [reading],
            }


@in_a_loop
async def test_a_command_bears_the_name_of_its_login(tmp_path):
    async with stand_in() as daemon, console(tmp_path, daemon) as browser:
        await browser.log_in("night shift")
        reply = await browser.command("answer", id="mine", operator="another", answer="done")
        assert reply == {"id": "mine", "ok": True}
        await browser.another().ask("POST", "/api/commands/abort", headers=BEARER)
        for id in ("a/#", "", 7):
            refusal = await browser.refusal("POST", "/api/commands/abort", {"id": id})
            assert refusal == (400, "bad-request")
        assert await browser.refusal("POST", "/api/commands/other") == (404, "not-found")
        answer, (name, abort) = daemon.commands
        assert answer == ("cmd/answer", {"id": "mine", "operator": "night shift", "answer": "done"})
        assert (name, abort["operator"]) == ("cmd/abort", "script")


@in_a_loop
async def test_a_silent_daemon_is_shown_as_away_and_is_sent_only_an_abort(tmp_path):
    async with stand_in() as daemon:
        daemon.beating = False
        await daemon.publish("online", {"online": True}, retain=True)  # as a frozen one leaves it
        async with console(tmp_path, daemon) as browser, browser.watch() as live:
            for _ in range(3):
                assert not (await hear(live, "link", lambda link: link["broker"]))["daemon"]
            daemon.beating = True
            await hear(live, "link", UP.__eq__)
            daemon.beating = False
            await hear(live, "link", {"broker": True, "daemon": False}.__eq__)

            await browser.log_in()

            async def throttled():
                return (await browser.another().log_in(token="wrong")).status == 429

            await until(throttled)
            assert await browser.refusal("POST", "/api/commands/start") == (503, "daemon-away")
            assert (await browser.command("abort"))["ok"]
            assert [name for name, _ in daemon.commands] == ["cmd/abort"]


@in_a_loop
async def test_a_browser_that_falls_behind_gets_a_snapshot_of_ten_minutes_and_no_backlog():
    feed, start = Feed(), datetime(2026, 1, 1, tzinfo=UTC)
    viewer = Viewer(feed)
    feed.viewers.add(viewer)
    await viewer.next()
    for tenth in range(9001):
        utc = start + timedelta(seconds=tenth / 10)
        feed.take("telemetry", {"utc": utc.isoformat(), "time_s": tenth / 10})
    message = json.loads(await viewer.next())
    assert message["topic"] == "snapshot"
    assert [each["time_s"] for each in message["document"]["telemetry"]] == list(range(300, 901))
    feed.take("state", {"status": "idle"})
    assert json.loads(await viewer.next()) == {"topic": "state", "document": {"status": "idle"}}
