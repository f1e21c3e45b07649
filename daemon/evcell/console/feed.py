"""What the cell has said lately, and its way to each browser."""

import asyncio
import json
from collections import deque
from contextlib import suppress
from datetime import datetime

from evcell.store import Document

MAX_EVENTS = 5000
MAX_UNSENT = 200
TELEMETRY_SPAN_S = 600

_TELEMETRY_SPACING_S = 0.95


def message(topic: str, document: object) -> str:
    return json.dumps({"topic": topic, "document": document}, separators=(",", ":"))


class Viewer:
    """One browser. If it falls behind, it gets a new snapshot in place of what it missed."""

    def __init__(self, feed: "Feed") -> None:
        self._feed = feed
        self._unsent: deque[str] | None = None  # None while a snapshot is due
        self._stirred = asyncio.Event()

    def post(self, text: str) -> None:
        if self._unsent is None or len(self._unsent) >= MAX_UNSENT:
            self.start_over()
        else:
            self._unsent.append(text)
            self._stirred.set()

    def start_over(self) -> None:
        self._unsent = None
        self._stirred.set()

    async def next(self) -> str:
        while self._unsent is not None and not self._unsent:
            self._stirred.clear()
            await self._stirred.wait()
        if self._unsent is None:
            self._unsent = deque()
            return self._feed.snapshot()
        return self._unsent.popleft()


class Feed:
    def __init__(self) -> None:
        self.viewers: set[Viewer] = set()
        self._latest: dict[str, Document | None] = {
            "link": {"broker": False, "daemon": False},
            "state": None,
            "result": None,
        }
        self._run_id: str | None = None
        self._events: deque[Document] = deque(maxlen=MAX_EVENTS)
        self._telemetry: deque[tuple[float, str]] = deque()  # as JSON, to keep a snapshot cheap

    def take(self, topic: str, document: Document) -> None:
        if topic == "event":
            self._turn_to(document.get("run_id"))
            self._events.append(document)
        elif topic == "telemetry":
            self._keep_telemetry(document)
        elif topic == "link" or document != self._latest[topic]:
            self._latest[topic] = document
        else:
            return  # the broker has repeated what it retains
        text = message(topic, document)
        for viewer in self.viewers:
            viewer.post(text)

    def catch_up(self, run_id: str, stored: list[Document]) -> None:
        """Add the events that we missed. The store may still lack the newest that we heard."""
        self._turn_to(run_id)
        heard = {_identity(event): event for event in self._events}
        events = {_identity(event): event for event in stored} | heard
        if len(events) > len(heard):
            self._events = deque(events.values(), maxlen=MAX_EVENTS)
            for viewer in self.viewers:
                viewer.start_over()

    @property
    def run_id(self) -> str | None:
        """Of the present run, or else the last."""
        return (self._latest["state"] or {}).get("run_id")

    def snapshot(self) -> str:
        rest = json.dumps(self._latest | {"events": list(self._events)})
        telemetry = ",".join(text for _, text in self._telemetry)
        return f'{{"topic":"snapshot","document":{{"telemetry":[{telemetry}],{rest[1:]}}}'

    def _turn_to(self, run_id: str | None) -> None:
        if run_id not in (None, self._run_id):
            self._run_id = run_id
            self._events.clear()

    def _keep_telemetry(self, document: Document) -> None:
        with suppress(KeyError, TypeError, ValueError):
            utc_s, kept = datetime.fromisoformat(document["utc"]).timestamp(), self._telemetry
            if kept and utc_s < kept[-1][0]:  # the daemon's clock was set back
                kept.clear()
            if not kept or utc_s - kept[-1][0] >= _TELEMETRY_SPACING_S:
                kept.append((utc_s, json.dumps(document, separators=(",", ":"))))
            while utc_s - kept[0][0] > TELEMETRY_SPAN_S:
                kept.popleft()


def _identity(event: Document) -> str:
    return json.dumps(event, sort_keys=True)
