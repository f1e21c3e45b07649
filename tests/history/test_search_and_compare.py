import pytest

from evcell.history import Query, compare, search
from evcell.store import Reader
from made_runs import store_run, tamper
from support import ROOT, evcell, evcell_json


def check(name, measured, passed):
    return {"id": name, "measured": measured, "passed": passed}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    store_run(
        folder,
        "a",
        sequence="smct",
        started_utc="2026-01-10T08:00:00.000+00:00",
        ended_utc="2026-01-11T09:00:30.000+00:00",
        params={"vehicle_id": "Škoda 7", "nominal_v": 400, "plug_first": False},
        results={
            "ube_wh": 60_000.0,
            "phases": [{"phase": "udds-1", "dc_wh": 10}, {"phase": "hfeds-1", "dc_wh": 20}],
        },
        checks=[check("soak", 12.5, True), check("soak", 13, True), check("room", 25, True)],
    )
    store_run(
        folder,
        "b",
        operator="Day Shift",
        simulated=False,
        started_utc="2026-01-11T23:59:59.500+00:00",
        outcome="tripped",
        valid=False,
        reason={"code": "estop", "message": "The emergency stop is pressed."},
        params={"vehicle_id": "[red]Van", "nominal_v": 400, "plug_first": True},
        results={"ube_wh": 59_000.0, "phases": [{"phase": "hfeds-1", "dc_wh": 23}]},
        checks=[check("soak", 11.5, False), check("room", 25, False)],
    )
    store_run(folder, "c", started_utc="2026-01-12T00:00:00.000+00:00", outcome=None)
    store_run(folder, "d")
    tamper(folder, "UPDATE runs SET result = '{' WHERE run_id = 'd'")
    return folder


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({}, "dcba"),
        (dict.fromkeys(Query.model_fields, ""), "dcba"),
        ({"text": "škoda NIGHT"}, "a"),
        ({"text": "škoda emergency"}, ""),
        ({"text": "emergency"}, "b"),
        ({"text": "%"}, ""),
        ({"sequence": "smct"}, "a"),
        ({"operator": "day"}, "b"),
        ({"verdict": "valid"}, "a"),
        ({"verdict": "invalid"}, "dcb"),
        ({"verdict": "tripped"}, "b"),
        ({"verdict": "unfinished"}, "c"),
        ({"verdict": "damaged"}, "d"),
        ({"simulated": "false"}, "b"),
        ({"simulated": True}, "ca"),
        ({"since": "2026-01-12"}, "c"),
        ({"until": "2026-01-11"}, "ba"),
        ({"since": "2026-01-10T09:00+01:00", "until": "2026-01-11 12:00"}, "a"),
        ({"verdict": "invalid", "offset": "1", "limit": "1"}, "c"),
    ],
)
def test_search(data, query, expected):
    with Reader(data) as store:
        assert "".join(run["run_id"] for run in search(store, Query(**query))) == expected


def test_summaries_have_the_same_keys_whatever_became_of_the_run(data):
    first, *others = evcell_json("runs", data=data)
    assert (first["vehicle_id"], first["duration_s"]) == ("Škoda 7", 25 * 3600 + 30)
    assert (first["headlines"][0]["value"], first["headlines"][0]["unit"]) == (60_000, "Wh")
    assert [run.keys() for run in others] == [first.keys()] * 3


def test_the_command_lists_the_newest_matches_oldest_first(data):
    found = evcell_json("runs", "--verdict", "invalid", "--limit", 2, data=data)
    assert [run["run_id"] for run in found] == ["c", "d"]
    assert "No run" in evcell("runs", "--real", "--sequence", "smct", data=data).stdout


@pytest.mark.parametrize("option", [("--since", "1/2/2026"), ("--verdict", "ok"), ("--limit", 0)])
def test_a_bad_filter_is_named(data, option):
    done = evcell("runs", *option, data=data)
    assert done.returncode == 2
    assert done.stderr.startswith(f"evcell: {option[0][2:]}: ")


def test_compare(data):
    with Reader(data) as store:
        found = compare(store, "a", "b")

    def rows(part):
        return {r["key"]: (r["a"], r["b"], r["difference"], r["same"]) for r in found[part]}

    assert [run["run_id"] for run in found["runs"]] == ["a", "b"]
    assert rows("params") == {
        "vehicle_id": ("Škoda 7", "[red]Van", None, False),
        "nominal_v": (400, 400, 0, True),
        "plug_first": (False, True, None, False),
    }
    assert rows("results") == {
        "ube_wh": (60_000, 59_000, -1000, False),
        "phases.udds-1.dc_wh": (10, None, None, False),
        "phases.hfeds-1.dc_wh": (20, 23, 3, False),
    }
    assert rows("checks") == {
        "soak": (12.5, 11.5, -1, False),
        "soak.2": (13, None, None, False),
        "room": (25, 25, 0, False),
    }


def test_the_command_compares(data):
    shown = evcell("compare", "a", "b", data=data).stdout
    assert all(words in shown for words in ("[red]Van", "-1,000", "11.5 (FAIL)"))
    assert "nominal_v" not in shown
    assert "nominal_v" in evcell("compare", "a", "c", "--all", data=data).stdout
    for other, cause in (("d", "damaged"), ("e", "no run 'e'")):
        done = evcell("compare", "a", other, data=data)
        assert (done.returncode, cause in done.stderr) == (2, True)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_of_store(version):
    with Reader(ROOT / f"tests/stores/format-{version}") as store:
        tripped, completed = search(store, Query(text="test car"))
        assert (tripped["valid"], completed["valid"]) == (False, True)
        found = compare(store, completed["run_id"], "last")
    assert next(r for r in found["results"] if r["key"] == "discharge_wh")["difference"] < 0
