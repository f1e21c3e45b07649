"""The peer's vehicle against our daemon, in real time, on a simulated cell."""

import time
from contextlib import closing
from datetime import datetime

import pytest

from evcell.store import Reader
from interop.cell import SOCKET_NAME, OpenCell
from interop.peers import Peer
from live import DISCHARGE_PARAMS, Daemon
from namespaces import Namespace
from powerline import INTERFACE, inside
from support import ROAD_LOAD_61_MPH_W, car, evcell_json, failed_checks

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

# The car comes at 20 %, and asks for less than this power: by its limit, or else by its target.
CHARGE_PARAMS = {"charge_power_w": 20_000, "target_soc_percent": 40}
PACK_TAKES_W = 150_000
TARGET_SHARE = 0.8
OWN_LOAD_W = 30
DC_SERVICE = 2

JVM_STALL_S = 5  # for the charge loop, in place of the standard's 0.5 s
READINGS_APART_S = 0.25  # between the vehicle's look at the pack and the analyzer's


@pytest.fixture
def meet(tmp_path, cleanup):
    """Play a sequence with the peer as the car's controller, and check what any good run shows."""

    def play(sequence, params, mode, *options, by_sdp=False):
        pc, inlet = (Namespace(cleanup), Namespace(cleanup)) if by_sdp else (None, None)
        prefix = pc.prefix if by_sdp else ()
        cell = cleanup.enter_context(closing(OpenCell(tmp_path, car(USABLE_WH / 1000), prefix)))
        cell.link["charge_loop_timeout_s"] = JVM_STALL_S
        if by_sdp:
            pc.join(INTERFACE, inlet, INTERFACE)
            pc.add_address(INTERFACE, "fe80::1")
            inlet.add_address(INTERFACE, "fe80::2")
            cell.listen_on(INTERFACE)
            where = {"prefix": inlet.prefix, "interface": INTERFACE}
        else:
            options, where = (*options, "--port", cell.link["port"]), {}
        options = ("--cell", SOCKET_NAME, "--mode", mode, *options)
        vehicle = cleanup.enter_context(Peer("vehicle", tmp_path, *options, **where))
        daemon = Daemon(
            tmp_path / "data", "--config", cell.write_config(), cell=cell, prefix=prefix
        )
        cleanup.callback(daemon.close)
        if by_sdp:
            inside(pc, daemon.connect)
        else:
            daemon.connect()
        vehicle.hear()
        cell.cue("start", sequence=sequence, params={})  # the crew brings in the car
        result = daemon.finish(daemon.command("start", sequence=sequence, params=params)["run_id"])
        exchange = vehicle.hear()

        # The peer says so only once it has had an OK for its SessionStop.
        assert exchange["successful"], exchange["reason"]
        assert (result["outcome"], failed_checks(result)) == ("completed", set())
        assert (result["valid"], result["alerts"]) == (True, [])
        cell.assert_safe()
        return Met(cell, daemon.data, result, exchange["announced"])

    return play


class Met:
    def __init__(self, cell, data, result, announced):
        self.results, self.announced, self.truth = result["results"], announced, cell.truth()
        self.frames = evcell_json("v2g", "log", "last", data=data)
        with Reader(data) as store:
            zero_s = monotonic_zero_s(store.events(result["run_id"]))
            self.rows = list(store.samples(result["run_id"]))
        (span,) = result["energy_spans"]
        start_s, self.end_s = zero_s + span["start_s"], zero_s + span["end_s"]
        self.battery_out_wh = cell.cue("battery-out", start_s=start_s, end_s=self.end_s)["wh"]

    def fields_of(self, message):
        return [frame["fields"] for frame in self.frames if frame["message"] == message]

    def loop_modes(self):
        requests = self.fields_of("DC_ChargeLoopReq")
        return {key for fields in requests for key in fields if key.endswith("ControlMode")}


def monotonic_zero_s(events):
    """When the run's clock read zero, on the clock of the model."""
    zero_s = min(datetime.fromisoformat(e["utc"]).timestamp() - e["time_s"] for e in events)
    return zero_s - (time.time() - time.monotonic())


@pytest.mark.parametrize("mode", ["dynamic", "scheduled"])
def test_the_limit_that_the_peer_announces_ends_a_discharge(meet, mode):
    met = meet("dc-discharge", PARAMS, mode, "--limit-share", LIMIT_SHARE)
    results = met.results
    assert met.loop_modes() == {f"BPT_{mode.title()}_DC_CLReqControlMode"}

    # The test ends with the first low limit: after it was read off the pack, and before the next.
    assert results["ended_by"] == "end-of-test"
    low_s = [time_s for time_s, limit_w in met.announced if limit_w < ROAD_LOAD_61_MPH_W]
    assert low_s[0] - READINGS_APART_S < met.end_s < low_s[1] + READINGS_APART_S
    assert results["final_soc_percent"] == pytest.approx(END_SOC_PERCENT, abs=3)
    assert min(row["vehicle_bus.discharge_limit_w"] for row in met.rows) > 3 * ROAD_LOAD_61_MPH_W
    assert results["followed_vehicle_limit_s"] > 0

    measured_wh = results["discharge_wh"] + results["parasitic_wh"]
    assert measured_wh == pytest.approx(met.battery_out_wh, rel=0.005)
    assert measured_wh == pytest.approx(EXPECTED_WH, rel=0.04)


def assert_charged_at(met, power_w):
    (selection,) = met.fields_of("ServiceSelectionReq")
    assert selection["SelectedEnergyTransferService"]["ServiceID"] == DC_SERVICE
    assert met.truth["soc_percent"] == pytest.approx(CHARGE_PARAMS["target_soc_percent"], abs=2)
    into_pack_wh = met.results["charge_wh"] - OWN_LOAD_W * met.results["charge_h"]
    assert into_pack_wh == pytest.approx(-met.battery_out_wh, rel=0.005)
    most_w = max(-(row["cycler.power_w"] or 0) for row in met.rows)
    assert most_w == pytest.approx(power_w, rel=0.02)


def test_the_peer_finds_us_by_sdp_and_is_charged_within_its_limit(meet):
    met = meet("dc-charge", CHARGE_PARAMS, "dynamic", "--limit-share", LIMIT_SHARE, by_sdp=True)
    assert met.loop_modes() == {"Dynamic_DC_CLReqControlMode"}
    assert_charged_at(met, 0.99 * LIMIT_SHARE * PACK_TAKES_W)
    offer = met.fields_of("SECCDiscoveryRes")[-1]
    connection = next(frame for frame in met.frames if frame["layer"] == "tcp")
    assert (offer["SECCIPAddress"], offer["Security"]) == ("fe80::1", "NoTLS")
    assert connection["charger"]["port"] == offer["SECCPort"]


def test_the_peer_is_charged_at_its_target_current(meet):
    shares = ("--limit-share", LIMIT_SHARE, "--target-share", TARGET_SHARE)
    met = meet("dc-charge", CHARGE_PARAMS, "scheduled", *shares)
    assert met.loop_modes() == {"Scheduled_DC_CLReqControlMode"}
    assert_charged_at(met, TARGET_SHARE * LIMIT_SHARE * PACK_TAKES_W)
