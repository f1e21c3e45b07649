"""`evcell serve --sim` in real time, over real sockets, commanded by a plain MQTT client."""

import json
import signal
import sqlite3
import stat
import subprocess
import time
from itertools import pairwise
from statistics import median

import paho.mqtt.client as paho
import pytest

from evcell.store import Reader
from live import PATIENCE_S, Daemon, SimulatedCell
from support import EVCELL, evcell, evcell_json


def test_a_whole_discharge_at_20_hz(serve):
    daemon = serve(usable_kwh=0.06)
    params = {"ube_estimated_wh": 60, "y_estimated_h": 0.006}  # 10 kW for 21.6 s
    run_id = daemon.command("start", sequence="dc-discharge", params=params)["run_id"]
    daemon.answer_prompts_until(
        lambda state: state["status"] == "idle" and state["run_id"] == run_id
    )
    result = daemon.until("result")
    assert (result["valid"], result["simulated"]) == (True, True), result["reason"]
    assert result["results"]["discharge_wh"] + result["results"]["parasitic_wh"] == pytest.approx(
        60, rel=0.02
    )
    daemon.cell.assert_safe()
    assert evcell_json("show", run_id, data=daemon.data) == result
    (span,) = result["energy_spans"]
    with Reader(daemon.data) as store:
        rows = [
            row
            for row in store.samples(run_id)
            if span["start_s"] + 2 < row["time_s"] < span["end_s"]
        ]
    assert median(b["time_s"] - a["time_s"] for a, b in pairwise(rows)) == pytest.approx(
        0.05, abs=0.005
    )
    for signal_name in ("analyzer.port_power_w", "cycler.power_w"):
        assert median(row[signal_name] for row in rows) == pytest.approx(10_000, rel=0.01)
    assert rows[0]["vehicle_bus.soc_percent"] > 80 > 10 > rows[-1]["vehicle_link.soc_percent"]
    assert [line for line in daemon.log() if line["level"] != "info"] == []


def test_an_abort_in_mid_discharge(serve):
    daemon = serve()
    run_id = daemon.reach_full_power()
    assert evcell_json("status", data=daemon.data)["state"] == "discharge"
    assert evcell("abort", "--operator", "tester", data=daemon.data).returncode == 0
    daemon.until("state", lambda state: state["status"] == "idle")
    daemon.cell.assert_safe()
    stored = evcell_json("show", run_id, data=daemon.data)
    assert (stored["outcome"], stored["valid"]) == ("aborted", False)
    assert stored["results"]["discharge_wh"] > 0


def test_an_abort_does_not_wait_for_a_stalled_store(serve):
    daemon = serve()
    daemon.reach_full_power()
    blocker = sqlite3.connect(daemon.data / "evcell.sqlite")
    blocker.execute("BEGIN IMMEDIATE")
    time.sleep(1)  # for a write to run into the lock
    assert daemon.command("abort")["ok"]
    daemon.cell.assert_safe()
    blocker.close()
    assert daemon.until("result")["outcome"] == "aborted"


def test_a_sigterm_in_mid_discharge(serve):
    daemon = serve()
    run_id = daemon.reach_full_power()
    daemon.process.send_signal(signal.SIGTERM)
    daemon.until("state", lambda state: state["state"] == "ending")
    daemon.process.send_signal(signal.SIGTERM)  # an impatient second one changes nothing
    assert daemon.until("result")["outcome"] == "interrupted"
    daemon.until("online", lambda online: not online["online"])
    assert daemon.process.wait(PATIENCE_S) == 0
    daemon.cell.assert_safe()
    assert evcell_json("show", run_id, data=daemon.data)["outcome"] == "interrupted"
    with Reader(daemon.data) as store:
        rows = list(store.samples(run_id))
    assert max(row["transducers.current_a"] for row in rows) > 30
    assert (rows[-1]["contactors.positive_closed"], rows[-1]["plug_lock.locked"]) == (0, 0)
    assert not (daemon.data / "connection.json").exists()


def test_the_client_commands(serve):
    daemon = serve()
    refused = evcell("start", "dc-discharge", "--set", "y_estimated_h=0", data=daemon.data)
    assert (refused.returncode, "y_estimated_h" in refused.stderr) == (2, True)
    run_id = evcell_json("start", "dc-discharge", data=daemon.data)["run_id"]
    command = [*EVCELL, "watch", "--json", "--data", daemon.data]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watch:
        watch.stderr.readline()
        daemon.until("state", lambda state: state["prompt"])
        assert "evcell answer confirm" in evcell("status", data=daemon.data).stdout
        for answer in (["confirm"], ["decline"], ["review", "--set", "y_estimated_h=1"]):
            assert evcell("answer", *answer, data=daemon.data).returncode == 0
        assert evcell_json("status", data=daemon.data)["prompt"]["details"]["rate_w"] == 5000
        evcell("abort", data=daemon.data)
        output, _ = watch.communicate(timeout=PATIENCE_S)
    assert (watch.returncode, json.loads(output)["run_id"]) == (1, run_id)


def test_the_daemon_keeps_its_broker_and_directory_to_itself(serve):
    daemon = serve()
    connection = daemon.connection
    assert stat.S_IMODE((daemon.data / "connection.json").stat().st_mode) == 0o600
    assert connection["host"] == "127.0.0.1"
    assert connection["password"] not in json.dumps(daemon.log())

    refusals = []
    for username in (None, connection["username"]):
        stranger = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        stranger.username_pw_set(username, username and "wrong")
        stranger.on_disconnect = lambda *arguments: refusals.append(True)
        stranger.connect(connection["host"], connection["port"])
        stranger.loop_forever()
    assert refusals == [True, True]

    second = evcell("serve", "--sim", "--mqtt-port", 0, data=daemon.data)
    assert (second.returncode, "another daemon" in second.stderr) == (2, True)
    same_port = evcell(
        "serve", "--sim", "--mqtt-port", connection["port"], data=daemon.data / "other"
    )
    assert (same_port.returncode, "--mqtt-port" in same_port.stderr) == (2, True)
    assert evcell_json("status", data=daemon.data)["status"] == "idle"


def test_a_configured_cell_is_served_as_a_real_one(serve_config, cell):
    daemon = serve_config().connect()
    daemon.reach_full_power()
    cell.inject("estop")
    result = daemon.until("result")
    assert (result["reason"]["code"], result["simulated"]) == ("estop", False)
    cell.assert_safe()


def test_a_hybrid_is_conditioned_over_real_sockets(tmp_path, cleanup):
    """With no vehicle named, the simulated cell brings the one that suits the sequence."""
    data = tmp_path / "data"
    cleanup.callback(SimulatedCell(data).close)
    daemon = Daemon(data, "--sim", "--mqtt-port", 0, "--http-port", 0)
    cleanup.callback(daemon.close)
    daemon.connect()
    assert daemon.command("start", sequence="phev-soc", params={"method": "lv-load"})["ok"]
    daemon.answer_prompts_until(lambda state: state["state"] == "conditioning")
    drawing = daemon.until(
        "telemetry", lambda each: (each["signals"]["lv_load.power_w"] or 0) > 750
    )
    assert drawing["signals"]["obd.soc_percent"] == pytest.approx(83, abs=0.2)
    assert drawing["signals"]["lv_load.power_w"] == pytest.approx(760, rel=0.01)  # from the first
    # What led to an engine start is taken from a few seconds before it.
    daemon.until("telemetry", lambda each: each["time_s"] > drawing["time_s"] + 5)
    daemon.cell.inject("engine-start")
    result = daemon.until("result")
    assert result["reason"]["code"] == "engine-started"
    assert result["results"]["engine_start"]["load_w"] == pytest.approx(760, rel=0.01)
    assert result["results"]["trouble_codes_before"] == {"stored": [], "pending": []}
    daemon.until("telemetry", lambda each: each["signals"]["lv_load.output_on"] == 0)
    daemon.cell.assert_safe()
