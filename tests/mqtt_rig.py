"""A daemon on either broker, and plain clients that note the order and time of what they hear."""

import json
import os
import signal
import time
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import paho.mqtt.client as paho

from evcell.store import Reader
from live import wait_for
from mosquitto import Mosquitto

BROKERS = ["embedded", "mosquitto"]


def payload(command_id, **fields):
    return json.dumps({"id": command_id, "operator": "tester"} | fields)


def code_of(reply):
    return "ok" if reply["ok"] else reply["error"]["code"]


class Client:
    def __init__(self, connection, *names):
        self.heard = []  # (name, document, retained)
        self.replies = {}  # the last to each id, in order of the first
        self.replied_s = {}
        self._prefix = f"evcell/{connection['cell']}/"
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._paho.username_pw_set(connection["username"], connection["password"])
        self._paho.on_message = self._hear
        granted = []
        self._paho.on_subscribe = lambda *_: granted.append(True)
        self._paho.connect(connection["host"], connection["port"])
        self._paho.loop_start()
        for name in names:
            self._paho.subscribe(self._prefix + name, qos=0)
        wait_for(lambda: len(granted) == len(names))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._paho.disconnect()
        self._paho.loop_stop()

    def publish(self, name, data, qos=1, **options):
        return self._paho.publish(self._prefix + name, data, qos, **options)

    def reply_to(self, command_id):
        return wait_for(lambda: self.replies.get(command_id))

    def ask(self, name, command_id, **fields):
        self.replies.pop(command_id, None)
        self.publish(f"cmd/{name}", payload(command_id, **fields))
        return self.reply_to(command_id)

    def on(self, wanted):
        return [document for name, document, _ in self.heard if name == wanted]

    def _hear(self, client, userdata, message):
        name = message.topic.removeprefix(self._prefix)
        if name.startswith("cmd/"):
            return
        document = json.loads(message.payload)
        self.heard.append((name, document, message.retain))
        if name.startswith("reply/"):
            self.replied_s[document["id"]] = time.monotonic()
            self.replies[document["id"]] = document


class Rig:
    def __init__(self, broker, serve_config, cell, cleanup):
        self._cleanup = cleanup
        self._mosquitto = None
        self._tables = {}
        self._serve_config = serve_config
        if broker == "mosquitto":
            self._mosquitto = Mosquitto(cell.folder / "mosquitto", cell.config["cell"])
            self._tables["mqtt"] = cleanup.enter_context(self._mosquitto).table()
        self.serve()

    def serve(self):
        self.daemon = self._serve_config(self._tables).connect()
        # It would hear every command and reply of a flood, and slow the test down.
        self.daemon.client.unsubscribe(f"{self.daemon.prefix}#")
        self.listen("state", "result", "telemetry", "online", "reply/#")

    def listen(self, *names):
        self.daemon.client.subscribe([(self.daemon.prefix + name, 1) for name in names])

    def client(self, *names):
        return self._cleanup.enter_context(Client(self.daemon.connection, *names))

    def restart_broker(self):
        if self._mosquitto:
            self._mosquitto.kill()
            time.sleep(2)
            self._mosquitto.start()
        else:  # the daemon starts it again
            (pid,) = (
                int(pid)
                for children in Path(f"/proc/{self.daemon.process.pid}/task").glob("*/children")
                for pid in children.read_text().split()
                if "broker_process" in Path(f"/proc/{pid}/cmdline").read_text()
            )
            os.kill(pid, signal.SIGKILL)

    @contextmanager
    def frozen(self):
        self.daemon.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.daemon.process.send_signal(signal.SIGCONT)

    def sample_spacings_s(self, run_id):
        """While power flowed."""
        with Reader(self.daemon.data) as store:
            rows = list(store.samples(run_id))
        times_s = [row["time_s"] for row in rows if row["transducers.current_a"] > 10]
        return [later - earlier for earlier, later in pairwise(times_s)]
