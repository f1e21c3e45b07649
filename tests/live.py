"""Daemons and simulated cells as real processes, commanded by a plain MQTT client."""

import asyncio
import json
import queue
import socket
import subprocess
import time
import uuid
from contextlib import suppress

import paho.mqtt.client as paho

from evcell.simulation.attach import address_of, attach
from support import EVCELL, ROAD_LOAD, car

PATIENCE_S = 60

# 18 kW from the 5 kWh car.
DISCHARGE_PARAMS = {key: value for key, value in ROAD_LOAD.items() if key != "test_weight_lb"} | {
    "ube_estimated_wh": 5000,
    "y_estimated_h": 0.275,
}


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
    return value


def toml_of(value):
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_of, value)) + "]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_of(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, default=str)


class SimulatedCell:
    """The simulated cell that keeps its files in `folder`, whoever started it."""

    def __init__(self, folder):
        self.folder = folder
        self._socket = None

    def start(self, usable_kwh=5):
        """For `serve --config`, to which it is a real cell."""
        self.folder.mkdir(exist_ok=True)
        self.config = asyncio.run(attach(self.folder, car(usable_kwh), ())).config
        self.config["cell"] = f"test-{uuid.uuid4().hex[:8]}"
        self.config["mqtt"] = self.config["console"] = {"port": 0}
        self.cue("attach")  # so that it stays
        return self

    def write_config(self, name="cell.toml", **tables):
        path = self.folder / name
        document = self.config | tables
        path.write_text("".join(f"{key} = {toml_of(each)}\n" for key, each in document.items()))
        return path

    def cue(self, cue, **fields):
        if self._socket is None:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.connect(address_of(self.folder))
                self._socket = connection.makefile("rw")
        print(json.dumps({"cue": cue} | fields), file=self._socket, flush=True)
        self._socket.readline()

    def inject(self, fault):
        self.cue("fault", name=fault)

    def truth(self):
        return json.loads((self.folder / "simulated-truth.json").read_text())

    def assert_safe(self):
        wait_for(lambda: self.truth()["safe_at_end"])
        assert self.truth()["violations"] == []

    def close(self):
        with suppress(OSError):  # it has gone already
            self.cue("dismiss")
            self._socket.read()
            self._socket.close()


class Daemon:
    """`evcell serve` with these options. Without a `cell`, it brings its own."""

    def __init__(self, data, *options, cell=None, prefix=(), **popen):
        self.data = data
        self.cell = cell or SimulatedCell(data)
        self.latest = {}
        self._does_the_work = cell is not None  # since the daemon has no crew
        self._log = data.parent / f"daemon-{uuid.uuid4().hex[:8]}.log"
        self._messages = queue.Queue()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        with self._log.open("w") as log:
            command = [*prefix, *EVCELL, "serve", *options, "--data", data]
            self.process = subprocess.Popen(list(map(str, command)), stderr=log, **popen)

    def connect(self):
        wait_for(lambda: '"ready"' in self._log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, self._log.read_text()
        self.connection = connection = json.loads((self.data / "connection.json").read_text())
        self.prefix = f"evcell/{connection['cell']}/"
        self.client.username_pw_set(connection["username"], connection["password"])
        self.client.on_message = lambda client, userdata, message: self._messages.put(message)
        self.client.on_connect = lambda client, *_: client.subscribe(f"{self.prefix}#", qos=1)
        self.client.connect(connection["host"], connection["port"])
        self.client.loop_start()
        self.until("state")
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()
        self.process.terminate()
        try:
            self.process.wait(PATIENCE_S)
        finally:
            self.kill()

    def _receive(self):
        message = self._messages.get(timeout=PATIENCE_S)
        topic = message.topic.removeprefix(self.prefix)
        if not topic.startswith("cmd/"):
            self.latest[topic] = json.loads(message.payload)

    def until(self, topic, holds=lambda document: True):
        deadline_s = time.monotonic() + PATIENCE_S
        while topic not in self.latest or not holds(self.latest[topic]):
            assert time.monotonic() < deadline_s, self.latest.get("state")
            self._receive()
        return self.latest[topic]

    def command(self, name, **fields):
        document = {"id": uuid.uuid4().hex, "operator": "tester"} | fields
        self.client.publish(f"{self.prefix}cmd/{name}", json.dumps(document), qos=1)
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
            choice = answered["choices"][0]
            if self._does_the_work:
                self.cell.cue("answer", kind=answered["kind"], answer=choice)
            assert self.command("answer", prompt_id=answered["id"], answer=choice)["ok"]

    def finish(self, run_id):
        """Answer the run's prompts, of which none may be to retry, and return its result."""

        def over(state):
            assert (state["prompt"] or {}).get("kind") != "retry", state["prompt"]["text"]
            return state["status"] == "idle" and state["run_id"] == run_id

        self.answer_prompts_until(over)
        return self.until("result")

    def reach_full_power(self, sequence="dc-discharge"):
        run_id = self.command("start", sequence=sequence, params=DISCHARGE_PARAMS)["run_id"]
        self.answer_prompts_until(lambda state: state["state"] == "discharge")
        self.until(
            "telemetry", lambda message: (message["signals"]["cycler.power_w"] or 0) > 15_000
        )
        assert not self.cell.truth()["safe_at_end"]
        return run_id

    def log(self):
        return [json.loads(line) for line in self._log.read_text().splitlines()]
