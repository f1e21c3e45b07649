import asyncio
import json

import pytest

from evcell.commands import parse
from evcell.store import Reader, Store
from support import car, in_cell

START = {"id": "a", "operator": "tester", "sequence": "dc-discharge"}
ABORT = {"id": "z", "operator": "tester"}


def handle(virtual, name, payload, **options):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return virtual.supervisor.handle(parse(name, payload, **options))


def stored_runs(folder):
    with Reader(folder) as store:
        return [store.run(run_id) for run_id in store.run_ids()]


@pytest.mark.parametrize(
    ("name", "payload", "code", "words"),
    [
        ("start", START | {"sequence": "smtc"}, "unknown-sequence", "did you mean 'smct'"),
        ("start", START | {"params": {"y_estimated": 1}}, "bad-params", "'y_estimated_h'"),
        (
            "start",
            START | {"params": {"y_estimated_h": 0}},
            "bad-params",
            "y_estimated_h: should be greater",
        ),
        (
            "start",
            START | {"params": {"y_estimated_h": True}},
            "bad-params",
            "y_estimated_h: true and false",
        ),
        ("start", START | {"params": {"a_lbf": float("nan")}}, "bad-params", "a_lbf: should be"),
        ("start", START | {"params": {"ramp_kw_per_s": 101}}, "bad-params", "ramp_kw_per_s"),
        ("start", START | {"params": {"dyno_wh": 5}}, "bad-params", "dyno_time_h"),
        ("start", START | {"params": []}, "bad-command", "params: should be"),
        ("start", {"id": "a", "sequence": "smct"}, "bad-command", "operator: is required"),
        ("start", START | {"operator": " "}, "bad-command", "operator"),
        ("start", START | {"params": {"vehicle_id": "x" * 70_000}}, "too-large", "65536"),
        ("start", b'{"id": "a", "operator": ', "bad-command", "not valid JSON"),
        ("start", b'{"id": "a", "params": ' + b"[" * 30_000, "bad-command", "nested"),
        ("start", b'{"id": "a", "params": ' + b"[" * 9 + b"]" * 9 + b"}", "bad-command", "nested"),
        ("start", b'{"id": "a", "operator": "\xff"}', "bad-command", "not UTF-8"),
        ("start", START | {"operator": "\ud800"}, "bad-command", "surrogate"),
        ("start", START | {"params": {"\udfff": 1}}, "bad-command", "surrogate"),
        ("start", START | {"params": {"a_lbf": 10**400}}, "bad-command", "too large"),
        ("start", START | {"params": {"a_lbf": float("inf")}}, "bad-params", "a_lbf: should be"),
        ("start", b'{"id": "a", "sequence": "smct", "sequence": "x"}', "bad-command", "twice"),
        ("start", START | {"sequence": ["smct"]}, "bad-command", "sequence: should be"),
        ("start", {"params": {"x": "x" * 5_000_000}} | START, "too-large", "65536"),
        ("launch", START, "unknown-command", "launch"),
        ("abort", {"id": "a", "operator": "tester"}, "no-run", "No run"),
        ("reset", {"id": "a", "operator": "tester"}, "not-tripped", "not tripped"),
        ("resume", {"id": "a", "operator": "tester"}, "not-resumable", "resumed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_command_names_its_cause_and_changes_nothing(tmp_path, name, payload, code, words):
    reply = in_cell(tmp_path, car(1), lambda virtual: handle(virtual, name, payload))
    assert (reply["id"], reply["ok"], reply["error"]["code"]) == ("a", False, code)
    assert words in reply["error"]["message"]
    assert json.dumps(reply, ensure_ascii=False).encode()
    assert stored_runs(tmp_path) == []


@pytest.mark.parametrize(
    "payload", [b"", b"[]", b"\xff", b'{"id": 1}', b'{"id": "a/#"}', b'{"id": "a\\n"}']
)
def test_a_command_with_no_usable_id_gets_no_reply(payload):
    assert parse("abort", payload) is None


def test_a_retained_command_is_refused(tmp_path):
    reply = in_cell(
        tmp_path, car(1), lambda virtual: handle(virtual, "start", START, retained=True)
    )
    assert reply["error"]["code"] == "retained"


def test_a_repeated_id_gets_the_first_reply_even_after_a_restart(tmp_path):
    async def twice(virtual):
        return await handle(virtual, "start", START), await handle(virtual, "start", START)

    replies = [*in_cell(tmp_path, car(1), twice), *in_cell(tmp_path, car(1), twice)]
    assert replies[0]["ok"]
    assert replies == [replies[0]] * 4
    assert len(stored_runs(tmp_path)) == 1


def test_copies_that_are_in_hand_together_count_once(tmp_path):
    async def scenario(virtual):
        starts = await asyncio.gather(*(handle(virtual, "start", START) for _ in range(5)))
        aborts = await asyncio.gather(*(handle(virtual, "abort", ABORT) for _ in range(5)))
        return starts, aborts

    starts, aborts = in_cell(tmp_path, car(1), scenario)
    assert [reply["ok"] for reply in starts + aborts] == [True] * 10
    with Store(tmp_path) as store:
        kinds = [event["kind"] for event in store.events(starts[0]["run_id"])]
    assert (kinds.count("start"), kinds.count("abort")) == (1, 1)


def test_an_abort_waits_for_the_start_that_is_in_hand(tmp_path):
    async def scenario(virtual):
        await asyncio.gather(handle(virtual, "start", START), handle(virtual, "abort", ABORT))

    in_cell(tmp_path, car(1), scenario)
    ((_, result),) = stored_runs(tmp_path)
    assert result["outcome"] == "aborted"


def test_an_abort_does_not_wait_for_whoever_has_the_turn(tmp_path):
    async def scenario(virtual):
        await handle(virtual, "start", START)
        async with virtual.supervisor._replies.turn:
            return await asyncio.wait_for(handle(virtual, "abort", ABORT), 5)

    assert in_cell(tmp_path, car(1), scenario)["ok"]


def test_endless_refusals_do_not_fill_the_disk(tmp_path):
    async def scenario(virtual):
        for number in range(5100):
            await handle(virtual, "launch", START | {"id": f"n{number}"})
        await handle(virtual, "start", START)
        return virtual.cell.config.cell

    cell = in_cell(tmp_path, car(1), scenario)
    with Store(tmp_path) as store:
        stored = [bool(store.reply_to(cell, id)) for id in ("n0", "n4999", "n5099", "a")]
    assert stored == [True, True, False, True]


def test_answers_are_checked_and_count_once(tmp_path):
    async def scenario(virtual):
        async def answer(choice, **fields):
            await asyncio.sleep(5)
            fields = {"prompt_id": virtual.supervisor.run.prompt.id} | fields
            reply = await virtual.command("answer", answer=choice, **fields)
            return reply.get("error", {}).get("code")

        await handle(virtual, "start", START)
        assert (await handle(virtual, "start", START | {"id": "b"}))["error"]["code"] == "busy"
        assert await answer("yes") == "bad-answer"
        inspection_id = virtual.supervisor.run.prompt.id
        assert await answer("confirm") is None
        assert await answer("accept", prompt_id=inspection_id) == "stale-prompt"
        assert await answer("accept", params={"y_estimated_h": 9}) == "bad-params"
        assert await answer("decline") is None
        assert await answer("review", params={"a_lbf": 1, "y_estimated_h": -1}) == "bad-params"
        return virtual.supervisor.run.params

    assert in_cell(tmp_path, car(1), scenario).a_lbf == 33.2


def test_a_sequence_is_refused_without_its_roles(tmp_path):
    async def scenario(virtual):
        del virtual.cell.devices["dyno"]
        return await virtual.command("start", sequence="smct")

    assert "devices.dyno" in in_cell(tmp_path, car(1), scenario)["error"]["message"]
