"""Telling systemd how the daemon is, by the protocol of sd_notify(3). Without systemd, nothing."""

import math
import os
import socket
import time
from collections.abc import MutableMapping
from functools import cache

import structlog

from evcell.store import Document

log = structlog.get_logger()

_FEEDS_PER_TIMEOUT = 4
_LONGEST_STATUS = 300  # systemd drops a datagram of over 4096 bytes


class Notifier:
    """No method blocks or raises, since the control loop calls them."""

    def __init__(self, environment: MutableMapping[str, str]) -> None:
        """This takes its variables out of `environment`, so that no child speaks for the daemon."""
        self._address = environment.pop("NOTIFY_SOCKET", "")
        if self._address.startswith("@"):
            self._address = f"\0{self._address[1:]}"
        self._feed_every_s = _take_watchdog_s(environment) / _FEEDS_PER_TIMEOUT
        self._fed_s = -math.inf
        self._status = self._sent_status = ""
        self._ready_is_owed = False
        self._failing = False

    def ready(self) -> None:
        self._ready_is_owed = True
        self._catch_up()

    def stopping(self) -> None:
        self._ready_is_owed = False
        self._send("STOPPING=1")

    def beat(self) -> None:
        """For the control loop alone: fed from anywhere else, the watchdog would prove nothing."""
        now_s = time.monotonic()
        due = math.isfinite(self._feed_every_s) and now_s - self._fed_s >= self._feed_every_s
        if due and self._send("WATCHDOG=1"):
            self._fed_s = now_s
        self._catch_up()

    def follow(self, topic: str, document: Document) -> None:
        """A listener for the journal."""
        if topic == "state":
            self._status = _status_line(document)
            self._catch_up()

    def _catch_up(self) -> None:
        """What a busy systemd has no room for now is sent again at the next beat."""
        if self._status != self._sent_status and self._send(f"STATUS={self._status}"):
            self._sent_status = self._status
        if self._ready_is_owed and self._send("READY=1"):
            self._ready_is_owed = False

    def _send(self, line: str) -> bool:
        if not self._address:
            return True
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(line.encode(), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            if not self._failing:
                log.warning("systemd not notified", cause=str(error))
            self._failing = True
        else:
            self._failing = False
        return not self._failing


@cache
def notifier() -> Notifier:
    """This process's own. Call it once before starting any other process."""
    return Notifier(os.environ)


def _take_watchdog_s(environment: MutableMapping[str, str]) -> float:
    """The time-out, which is infinite if no watchdog is meant for this process."""
    timeout_us = environment.pop("WATCHDOG_USEC", "")
    ours = environment.pop("WATCHDOG_PID", None) in (None, str(os.getpid()))
    if ours and timeout_us.isdecimal() and float(timeout_us) > 0:
        return float(timeout_us) / 1e6
    return math.inf


def _status_line(state: Document) -> str:
    parts = [state["status"]]
    if state["warning"]:
        parts.append(f"WARNING: {state['warning']['message']}")
    if state["state"]:
        parts.append(f"{state['run_id']}, {state['title']} ({state['progress'] or 0:.0%})")
    if state["prompt"]:
        parts.append(state["prompt"]["text"])
    elif state["reason"] and state["reason"] != state["warning"] and state["status"] != "idle":
        parts.append(state["reason"]["message"])
    # Operators and devices wrote some of this, and a line break would begin another notification.
    return "".join(c if c.isprintable() else " " for c in ": ".join(parts)[:_LONGEST_STATUS])
