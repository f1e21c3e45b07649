"""The `online` document, and what the daemon learns from hearing it come back.

MQTT does not say when a command was sent. But the broker keeps order, so a command that comes
after one of our heartbeats was sent after it. That bounds its age by our own clock alone.
"""

import hashlib
import json
import math
import os
import secrets
import socket
import time
from contextlib import suppress
from pathlib import Path

import structlog

from evcell.journal import system_utc
from evcell.store import Document

log = structlog.get_logger()

HEARTBEAT_S = 0.5
STALE_AFTER_S = 2.0
OFFLINE = {"online": False}


def machine_id() -> str:
    """Host names alone repeat. It is hashed, as systemd asks of whoever shows its machine id."""
    identity = f"evcell {socket.gethostname()} ".encode()
    with suppress(OSError):
        identity += Path("/etc/machine-id").read_bytes()
    return hashlib.sha256(identity).hexdigest()[:12]


def read_heartbeat(payload: bytes) -> Document | None:
    """None unless it says that a daemon is online."""
    with suppress(ValueError, RecursionError):
        document = json.loads(payload)
        if isinstance(document, dict) and document.get("online") is True:
            return document
    return None


class Heartbeat:
    def __init__(self) -> None:
        self.echo_s = -math.inf  # whatever is read next was sent after this uptime
        self._started_s = time.monotonic()
        self._unbroken_since_s = 0.0
        self._rival_heard_s = -math.inf
        self._other: Document | None = None
        self._identity = {
            "host": socket.gethostname(),
            "machine": machine_id(),
            "pid": os.getpid(),
            "instance": secrets.token_hex(8),
        }

    @property
    def uptime_s(self) -> float:
        return time.monotonic() - self._started_s

    @property
    def rival_is_live(self) -> bool:
        return self.uptime_s - self._rival_heard_s < STALE_AFTER_S

    def document(self) -> Document:
        return {
            "online": True,
            "utc": system_utc().isoformat(timespec="seconds"),
            "heartbeat_s": HEARTBEAT_S,
            "uptime_s": round(self.uptime_s, 3),
        } | self._identity

    def hear(self, payload: bytes) -> None:
        if not (document := read_heartbeat(payload)):
            return
        if document.get("instance") != self._identity["instance"]:
            self._hear_other(document)
        elif isinstance(sent_s := document.get("uptime_s"), float):
            self.caught_up_to(sent_s)

    def _hear_other(self, document: Document) -> None:
        """One heartbeat may be left over from a dead daemon. Two that differ are not."""
        earlier, self._other = self._other, document
        if earlier and earlier != document and earlier.get("instance") == document.get("instance"):
            if not self.rival_is_live:
                log.error("another daemon serves this cell", host=str(document.get("host"))[:64])
            self._rival_heard_s = self.uptime_s

    def caught_up_to(self, sent_s: float) -> None:
        if self._lapsed:
            self._unbroken_since_s = sent_s
        self.echo_s = max(self.echo_s, sent_s)

    def away_since(self, echo_s: float) -> bool:
        """Whether the daemon has been frozen, cut off or far behind since that echo."""
        return self._lapsed or echo_s < self._unbroken_since_s

    @property
    def _lapsed(self) -> bool:
        return self.uptime_s - self.echo_s > STALE_AFTER_S
