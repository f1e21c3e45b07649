"""The order in which commands and replies go, on a simulated cell in virtual time."""

import asyncio
import json

import pytest

from evcell.mqtt.connection import Connection
from evcell.mqtt.control import Control
from evcell.mqtt.heartbeat import STALE_AFTER_S, Heartbeat
from evcell.mqtt.inbox import Inbox
from evcell.mqtt.link import Message
from evcell.mqtt.outbox import Outbox
from mqtt_rig import code_of, payload
from support import car, in_cell

CONNECTION = Connection(cell="c", host="unused", port=1)


class StoppedHeartbeat(Heartbeat):
    uptime_s = 0.0

    def beat(self, after_s):
        self.uptime_s += after_s
        self.hear(json.dumps(self.document()).encode())


class Desk:
    """The inbox and the outbox, with this in place of the broker."""

    def __init__(self, virtual):
        self.supervisor = virtual.supervisor
        self.heartbeat = StoppedHeartbeat()
        self.heartbeat.beat(0.0)
        self.outbox = Outbox(CONNECTION)
        self.inbox = Inbox(Control(virtual.supervisor), self.heartbeat, self.outbox)
        self.published = []

    async def publish(self, topic, data, **options):
        self.published.append((topic.removeprefix("evcell/c/"), json.loads(data)))

    def send(self, name, command_id, *, only_overtaking=False):
        fields = {"sequence": "dc-discharge"} if name == "start" else {}
        message = Message(f"cmd/{name}", payload(command_id, **fields).encode(), retained=False)
        (self.inbox.take_abort if only_overtaking else self.inbox.take)(message)

    async def codes(self):
        """The replies since the last call, once all has settled."""
        await asyncio.sleep(60)
        published, self.published = self.published, []
        return [(reply["id"], code_of(reply)) for _, reply in published]

    async def start_a_run(self):
        self.send("start", "first")
        assert await self.codes() == [("first", "ok")]


@pytest.fixture
def at_desk(tmp_path):
    def play(scenario):
        async def main(virtual):
            desk = Desk(virtual)
            inbox = desk.inbox
            work = (inbox.serve_line(), inbox.serve_aborts(), desk.outbox.send_through(desk))
            tasks = [asyncio.create_task(each) for each in work]
            await scenario(desk)
            for task in tasks:
                assert task.cancel()

        in_cell(tmp_path, car(1), main)

    return play


def test_an_abort_overtakes_as_soon_as_the_start_before_it_has_made_a_run(at_desk):
    async def scenario(desk):
        desk.send("start", "start")
        for number in range(300):
            desk.send("reset", f"n{number}")
        desk.send("abort", "abort")
        codes = await desk.codes()
        assert (codes[:2], len(codes)) == ([("start", "ok"), ("abort", "ok")], 302)
        assert desk.supervisor.run is None

    at_desk(scenario)


def test_an_abort_does_not_end_a_run_that_was_started_after_it(at_desk):
    async def scenario(desk):
        desk.send("abort", "abort")
        desk.send("start", "start")
        assert await desk.codes() == [("abort", "no-run"), ("start", "ok")]
        desk.send("abort", "abort", only_overtaking=True)  # its other copy comes late
        assert await desk.codes() == []
        assert not desk.supervisor.run.ending

    at_desk(scenario)


@pytest.mark.parametrize("lost_in_broker", [False, True])
def test_a_start_that_an_abort_overtook_is_refused_even_once_the_run_is_over(
    at_desk, lost_in_broker
):
    async def scenario(desk):
        await desk.start_a_run()
        desk.send("abort", "abort", only_overtaking=True)
        assert await desk.codes() == [("abort", "ok")]
        assert desk.supervisor.run is None
        desk.send("start", "before")
        if lost_in_broker:
            desk.heartbeat.beat(0.5)
        else:
            desk.send("abort", "abort")
        desk.send("start", "after")
        assert await desk.codes() == [("before", "busy"), ("after", "ok")]

    at_desk(scenario)


def test_the_last_abort_counts_though_a_flood_of_aborts_has_filled_the_line(at_desk):
    async def scenario(desk):
        for number in range(499):
            desk.send("abort", f"before{number}")
        desk.send("start", "start")
        for number in range(2000):
            desk.send("abort", f"after{number}")
        codes = dict(await desk.codes())
        assert (len(codes), codes["start"], codes["after0"]) == (2500, "ok", "overloaded")
        assert desk.supervisor.run is None

    at_desk(scenario)


def test_an_abort_with_a_used_id_does_not_keep_the_next_from_overtaking(at_desk):
    async def scenario(desk):
        await desk.start_a_run()
        desk.send("abort", "first", only_overtaking=True)
        desk.send("abort", "abort", only_overtaking=True)
        assert await desk.codes() == [("abort", "ok")]
        assert desk.supervisor.run is None

    at_desk(scenario)


def test_what_waited_through_an_absence_is_stale_except_an_abort_of_the_run(at_desk):
    async def scenario(desk):
        await desk.start_a_run()
        desk.send("reset", "in-line")
        desk.heartbeat.uptime_s += STALE_AFTER_S + 0.1
        desk.send("reset", "in-socket")
        desk.send("abort", "abort")
        desk.heartbeat.beat(0.0)
        desk.send("resume", "fresh")
        codes = dict(await desk.codes())
        assert codes.pop("fresh") != "stale"
        assert codes == {"abort": "ok", "in-line": "stale", "in-socket": "stale"}

    at_desk(scenario)


def test_replies_neither_delay_nor_displace_the_news(at_desk):
    async def scenario(desk):
        await asyncio.sleep(1)
        desk.outbox.post("event", {})
        for number in range(20_000):
            desk.outbox.reply({"id": f"a{number}"})
            desk.outbox.rebuff({"id": f"b{number}"})
        desk.outbox.post("result", {})
        desk.outbox.post("state", {})
        desk.outbox.reply({"id": "abort"}, urgent=True)
        await asyncio.sleep(1)
        names = [name for name, _ in desk.published]
        assert names[:4] == ["event", "result", "state", "reply/abort"]
        assert len(names) < 20_000

    at_desk(scenario)
