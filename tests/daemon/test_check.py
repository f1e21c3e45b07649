"""`cmd/check`, and the causes by parameter in a refusal. In virtual time."""

import asyncio

import pytest

from evcell.commands import parse
from evcell.store import Reader
from evcell.supervisor import Supervisor
from mqtt_rig import payload
from support import car, in_cell

DYNO_KEYS = {"dyno_time_h", "dyno_wh", "since_dyno_h"}


def ask(folder, name="check", *, simulated=True, **fields):
    async def scenario(virtual):
        supervisor = virtual.supervisor if simulated else Supervisor(virtual.cell, virtual.journal)
        return await supervisor.handle(parse(name, payload("c", **fields).encode()))

    return in_cell(folder, car(5), scenario)


def test_a_check_gives_the_parameters_that_a_start_then_uses_and_leaves_its_id_free(tmp_path):
    async def scenario(virtual):
        asked = {"id": "same", "sequence": "dc-discharge", "params": {"y_estimated_h": "0.5"}}
        checked = await virtual.command("check", **asked)
        assert virtual.supervisor.run is None
        started = await virtual.command("start", **asked)
        assert await virtual.command("check", **asked) == checked  # during the run
        return checked["params"], started["run_id"]

    params, run_id = in_cell(tmp_path, car(5), scenario)
    assert (params["y_estimated_h"], params["ube_estimated_wh"]) == (0.5, 5000)
    with Reader(tmp_path) as store:
        assert store.run(run_id)[0]["params"] == params


@pytest.mark.parametrize("name", ["check", "start"])
@pytest.mark.parametrize(
    ("params", "keys", "words"),
    [
        ({"ramp_kw_per_s": 0, "nominal_v": 1}, {"ramp_kw_per_s", "nominal_v"}, "should be greater"),
        ({"y_estimated": 1}, {"y_estimated"}, "unknown key"),
        ({"manufacturer_criteria": ["x"]}, {"manufacturer_criteria"}, "should be 'soc-floor'"),
        ({"mode": "constant-current", "nominal_v": None}, {"nominal_v"}, "is required for"),
        ({"dyno_wh": 100}, DYNO_KEYS, "give all of"),
    ],
)
def test_a_refusal_lays_each_cause_at_its_key(tmp_path, name, params, keys, words):
    error = ask(tmp_path, name, sequence="dc-discharge", params=params)["error"]
    assert (error["code"], set(error["fields"])) == ("bad-params", keys)
    assert all(cause.startswith(words) for cause in error["fields"].values())


def test_a_real_cell_names_what_is_missing(tmp_path):
    error = ask(tmp_path, simulated=False, sequence="recharge")["error"]
    assert error["fields"] == {"since_discharge_h": "is required"}


@pytest.mark.parametrize("simulated", [True, False])
def test_a_partial_check_leaves_out_what_is_wrong_or_cannot_be_known(tmp_path, simulated):
    given = {"vehicle_id": "A1", "ramp_kw_per_s": float("nan"), "nonsense": 1, "dyno_wh": -1}
    asked = {"sequence": "dc-discharge", "params": given, "partial": True}
    params = ask(tmp_path, simulated=simulated, **asked)["params"]
    assert (params["vehicle_id"], params["ramp_kw_per_s"], params["dyno_wh"]) == ("A1", 20, None)
    assert params.get("ube_estimated_wh") == (5000 if simulated else None)
    assert "nonsense" not in params


def test_an_answers_refusal_has_fields_too(tmp_path):
    async def scenario(virtual):
        await virtual.command("start", sequence="dc-discharge")
        for choice in ("confirm", "decline", None):
            while virtual.supervisor.run.prompt is None:  # noqa: ASYNC110
                await asyncio.sleep(1)
            answer = {"prompt_id": virtual.supervisor.run.prompt.id, "answer": choice or "review"}
            if choice:
                await virtual.command("answer", **answer)
        return [
            (await virtual.command("answer", **answer, params=params))["error"]["fields"]
            for params in ({"y_estimated_h": "soon"}, {"plug_first": True})
        ]

    wrong, fixed = in_cell(tmp_path, car(5), scenario)
    assert wrong["y_estimated_h"].startswith("should be a valid number")
    assert fixed["plug_first"].startswith("cannot be changed")
