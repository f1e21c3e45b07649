"""`evcell serve --sim` in real time, over real sockets, commanded by a plain MQTT client."""

import json
import queue
import signal
import sqlite3
import stat
import subprocess
import time
import uuid
from itertools import pairwise
from statistics import median

import paho.mqtt.client as paho
import pytest

from evcell.store import Store
from support import EVCELL, car_file, evcell, evcell_json

PATIENCE_S = 60


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.05)


class Daemon:
    def __init__(self, folder, usable_kwh):
        self.data = folder / "data"
        self._log = folder / "daemon.log"
        self._messages = queue.Queue()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.latest = {}
        options = [
            "--vehicle",
            car_file(folder, usable_kwh),
            "--mqtt-port",
            "0",
            "--http-port",
            "0",
        ]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*EVCELL, "serve", "--sim", *options, "--data", self.data], stderr=log
            )

    def connect(self):
        wait_for(lambda: '"ready"' in self._log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, self._log.read_text()
        self.connection = connection = json.loads((self.data / "connection.json").read_text())
        self._prefix = f"evcell/{connection['cell']}/"
        self._client.username_pw_set(connection["username"], connection["password"])
        self._client.on_message = lambda client, userdata, message: self._messages.put(message)
        self._client.connect(connection["host"], connection["port"])
        self._client.subscribe(f"{self._prefix}#", qos=1)
        self._client.loop_start()
        self.until("state")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
        self.process.terminate()
        try:
            self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()

    def _receive(self):
        message = self._messages.get(timeout=PATIENCE_S)
        self.latest[message.topic.removeprefix(self._prefix)] = json.loads(message.payload)

    def until(self, topic, holds=lambda document: True):
        deadline_s = time.monotonic() + PATIENCE_S
        while topic not in self.latest or not holds(self.latest[topic]):
            assert time.monotonic() < deadline_s, self.latest.get("state")
            self._receive()
        return self.latest[topic]

    def command(self, name, **fields):
        document = {"id": uuid.uuid4().hex, "operator": "tester"} | fields
        self._client.publish(f"{self._prefix}cmd/{name}", json.dumps(document), qos=1)
        return self.until(f"reply/{document['id']}")

    def answer_prompts_until(self, done):
        answered = None

        def needs_us(state):
            return (
                done(state)
                or state["status"] == "tripped"
                or (state["prompt"] or answered) != answered
            )

        while not done(state := self.until("state", needs_us)):
            assert state["status"] != "tripped", state["reason"]
            answered = state["prompt"]
            assert self.command("answer", prompt_id=answered["id"], answer=answered["choices"][0])[
                "ok"
            ]

    def reach_full_power(self):
        run_id = self.command("start", sequence="dc-discharge")["run_id"]
        self.answer_prompts_until(lambda state: state["state"] == "discharge")
        self.until(
            "telemetry", lambda message: (message["signals"]["cycler.power_w"] or 0) > 15_000
        )
        assert not self.truth()["safe_at_end"]
        return run_id

    def truth(self):
        return json.loads((self.data / "simulated-truth.json").read_text())

    def assert_cell_safe(self):
        wait_for(lambda: self.truth()["safe_at_end"])
        assert self.truth()["violations"] == []

    def log(self):
        return [json.loads(line) for line in self._log.read_text().splitlines()]


@pytest.fixture
def serve(tmp_path):
    daemons = []

    def start(usable_kwh=5):
        daemons.append(Daemon(tmp_path, usable_kwh))
        daemons[-1].connect()
        return daemons[-1]

    yield start
    for daemon in daemons:
        daemon.close()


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
    daemon.assert_cell_safe()
    assert evcell_json("show", run_id, data=daemon.data) == result
    (span,) = result["energy_spans"]
    with Store(daemon.data) as store:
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
    daemon.assert_cell_safe()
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
    daemon.assert_cell_safe()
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
    daemon.assert_cell_safe()
    assert evcell_json("show", run_id, data=daemon.data)["outcome"] == "interrupted"
    with Store(daemon.data) as store:
        rows = list(store.samples(run_id))
    assert max(row["transducers.current_a"] for row in rows) > 30
    assert (rows[-1]["contactors.positive_closed"], rows[-1]["plug_lock.locked"]) == (0, 0)
    assert not (daemon.data / "connection.json").exists()


def test_after_a_kill_the_run_is_closed_and_the_cell_stays_tripped_until_reset(serve):
    first = serve()
    run_id = first.command("start", sequence="dc-discharge")["run_id"]
    first.process.kill()
    first.process.wait()
    second = serve()
    assert second.until("result")["run_id"] == run_id
    assert second.latest["result"]["outcome"] == "interrupted"
    second.close()
    third = serve()
    assert third.until("state")["reason"]["code"] == "daemon-died"
    assert evcell("start", "recharge", data=third.data).returncode == 1
    assert evcell("reset", data=third.data).returncode == 0
    assert evcell_json("status", data=third.data)["status"] == "idle"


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
