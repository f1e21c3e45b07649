"""The peer's vehicle against our daemon, in real time, on a simulated cell."""

import time
from datetime import datetime

import pytest

from evcell.store import Reader
from interop.cell import SOCKET_NAME, OpenCell
from interop.peers import Peer
from live import DISCHARGE_PARAMS
from support import ROAD_LOAD_61_MPH_W, car, failed_checks

pytestmark = pytest.mark.interop

# The pack's limit is proportional to its SOC, and meets the threshold at 2 %. The vehicle announces
# a tenth of that limit, which does so at 20 %, while the CAN bus goes on giving the whole.
LIMIT_SHARE = 0.1
END_SOC_PERCENT = 20
USABLE_WH = 200
EXPECTED_WH = USABLE_WH * (100 - END_SOC_PERCENT) / (100 - 2)
RATE_W = 14_000  # above the threshold, so that the load must follow the limit down to it
PARAMS = DISCHARGE_PARAMS | {
    "ube_estimated_wh": EXPECTED_WH,
    "y_estimated_h": EXPECTED_WH / RATE_W,
    "ramp_kw_per_s": 50,
}

JVM_STALL_S = 5  # for the charge loop, in place of the standard's 0.5 s
READINGS_APART_S = 0.25  # between the vehicle's look at the pack and the analyzer's


@pytest.fixture
def cell(tmp_path, cleanup):
    cell = OpenCell(tmp_path, car(USABLE_WH / 1000))
    cleanup.callback(cell.close)
    cell.link["charge_loop_timeout_s"] = JVM_STALL_S
    return cell


@pytest.fixture
def vehicle(cell, cleanup):
    options = ("--cell", SOCKET_NAME, "--port", cell.link["port"], "--limit-share", LIMIT_SHARE)
    return cleanup.enter_context(Peer("vehicle", cell.folder, *options))


def run_to_its_end(daemon, sequence, params):
    run_id = daemon.command("start", sequence=sequence, params=params)["run_id"]

    def over(state):
        assert (state["prompt"] or {}).get("kind") != "retry", state["prompt"]["text"]
        return state["status"] == "idle" and state["run_id"] == run_id

    daemon.answer_prompts_until(over)
    return daemon.until("result")


def monotonic_zero_s(events):
    """When the run's clock read zero, on the clock of the model."""
    zero_s = min(datetime.fromisoformat(e["utc"]).timestamp() - e["time_s"] for e in events)
    return zero_s - (time.time() - time.monotonic())


def test_the_limit_that_the_peer_announces_ends_a_discharge(cell, vehicle, serve_config):
    daemon = serve_config().connect()
    vehicle.hear()
    result = run_to_its_end(daemon, "dc-discharge", PARAMS)
    exchange = vehicle.hear()

    # The peer says so only once it has had an OK for its SessionStop.
    assert exchange["successful"], exchange["reason"]
    assert (result["outcome"], failed_checks(result), result["alerts"]) == ("completed", set(), [])
    assert result["valid"]
    cell.assert_safe()

    results, (span,) = result["results"], result["energy_spans"]
    with Reader(daemon.data) as store:
        zero_s = monotonic_zero_s(store.events(result["run_id"]))
        rows = list(store.samples(result["run_id"]))
    start_s, end_s = zero_s + span["start_s"], zero_s + span["end_s"]

    # The test ends with the first low limit: after it was read off the pack, and before the next.
    assert results["ended_by"] == "end-of-test"
    low_s = [time_s for time_s, limit_w in exchange["announced"] if limit_w < ROAD_LOAD_61_MPH_W]
    assert low_s[0] - READINGS_APART_S < end_s < low_s[1] + READINGS_APART_S
    assert results["final_soc_percent"] == pytest.approx(END_SOC_PERCENT, abs=3)
    assert min(row["vehicle_bus.discharge_limit_w"] for row in rows) > 3 * ROAD_LOAD_61_MPH_W
    assert results["followed_vehicle_limit_s"] > 0

    measured_wh = results["discharge_wh"] + results["parasitic_wh"]
    true_wh = cell.cue("battery-out", start_s=start_s, end_s=end_s)["wh"]
    assert measured_wh == pytest.approx(true_wh, rel=0.005)
    assert measured_wh == pytest.approx(EXPECTED_WH, rel=0.04)
