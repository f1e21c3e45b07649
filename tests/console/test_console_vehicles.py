"""Saved vehicles."""

import asyncio
import json
from urllib.parse import quote

import pytest

from console.console_rig import console, in_a_loop
from support import ROAD_LOAD


@in_a_loop
async def test_vehicles_are_kept_by_any_name_and_none_is_lost_in_a_rush(tmp_path):
    names = ["../../outside", "Škoda <b>2026</b> 50% #1", *(f"car {n}" for n in range(10))]
    paths = [f"/api/vehicles/{quote(name, safe='')}" for name in names]
    async with console(tmp_path) as browser:
        await browser.log_in()
        await asyncio.gather(*(browser.ask("PUT", path, {"params": ROAD_LOAD}) for path in paths))
        assert (await browser.ask("DELETE", paths[-1])).status == 200
        assert await browser.refusal("DELETE", paths[-1]) == (404, "not-found")
        for body in ({}, {"params": 1}, {"params": {"a": float("inf")}}):
            assert await browser.refusal("PUT", paths[0], body) == (400, "bad-request")
    expected = dict.fromkeys(names[:-1], ROAD_LOAD)
    async with console(tmp_path) as browser:
        assert await browser.get("/api/vehicles") == expected
    stored = json.loads((tmp_path / "vehicles.json").read_text())
    assert stored == {"version": 1, "vehicles": expected}


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\xffs3cret",
        b'{"version": 1, "vehicles": {"s3cret": {',
        b'{"version": 1, "vehicles": {"a": "s3cret"}}',
        b'{"version": 1, "vehicles": {"a": {"b": NaN}}}',
        b'{"version": 2, "vehicles": {}}',
    ],
)
@in_a_loop
async def test_a_damaged_file_is_reported_and_left_as_it_is(tmp_path, content):
    (tmp_path / "vehicles.json").write_bytes(content)
    async with console(tmp_path) as browser:
        await browser.log_in()
        for method, name in (("GET", ""), ("PUT", "/a"), ("DELETE", "/a")):
            response = await browser.ask(method, f"/api/vehicles{name}", {"params": {}})
            assert response.document["error"]["code"] == "damaged"
            assert b"vehicles.json" in response.body
            assert b"s3cret" not in response.body
    assert (tmp_path / "vehicles.json").read_bytes() == content


@pytest.mark.parametrize(("count", "chars"), [(500, 1), (17, 60_000)])
@in_a_loop
async def test_at_the_limit_one_can_be_changed_and_none_added(tmp_path, count, chars):
    params = {"note": "x" * chars}
    document = {"version": 1, "vehicles": {str(n): params for n in range(count)}}
    (tmp_path / "vehicles.json").write_text(json.dumps(document), "utf-8-sig")
    async with console(tmp_path) as browser:
        await browser.log_in()
        refusal = await browser.refusal("PUT", "/api/vehicles/new", {"params": params})
        assert refusal == (409, "too-many-vehicles")
        assert (await browser.ask("PUT", "/api/vehicles/0", {"params": params})).status == 200
        assert len(await browser.get("/api/vehicles")) == count
