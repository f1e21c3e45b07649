"""Where the daemon says what happens: to the log, to the store, and to whoever listens."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import structlog

from evcell.recorder import Recorder
from evcell.store import Document

log = structlog.get_logger()

Listener = Callable[[str, Document], None]  # (topic, document); it must not block


def system_utc() -> datetime:
    return datetime.now(UTC)


class Journal:
    def __init__(self, recorder: Recorder, utc: Callable[[], datetime] = system_utc) -> None:
        self.recorder = recorder
        self.utc = utc
        self.listeners: list[Listener] = []

    def timestamp(self) -> str:
        return self.utc().isoformat(timespec="milliseconds")

    def publish(self, topic: str, document: Document) -> None:
        for listener in self.listeners:
            listener(topic, document)

    def event(self, kind: str, run_id: str | None, time_s: float | None, **fields: Any) -> None:
        event = {"kind": kind, "run_id": run_id, "utc": self.timestamp(), "time_s": time_s} | fields
        (log.warning if kind in ("alert", "trip") else log.info)(kind, run_id=run_id, **fields)
        self.recorder.write(self.recorder.store.add_event, event)
        self.publish("event", event)
