"""A run's transaction log (CRC E-142 A §7.4 7a), on its way from the control loop to the store.

The control loop only collects frames. They are decoded and packed on the store's thread.
"""

import asyncio
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from operator import attrgetter

from evcell.journal import Journal
from evcell.recorder import FLUSH_EVERY_S
from evcell.store import Document, Store
from evcell.store.frames import LEFT_OUT
from evcell_drivers.iso15118.documents import document_of
from evcell_drivers.iso15118.exi import DecodeError
from evcell_drivers.traffic import Frame, Layer

# For each layer, so that a flood in one does not crowd out the others.
_FRAMES_PER_S = 400
_BYTES_PER_S = 128 << 10
_TAIL_FRAMES = 20
_TAIL_BYTES = 16 << 10

_FRAMES_PER_BLOCK = 1000  # in virtual time, half a real second may bring hours of them
_CLOCK_STEP = timedelta(seconds=0.1)
_SHARE_INTERPRETER_EVERY_S = 0.0003


class TransactionLog:
    """`flush` is for its owner to call, also when `on_due` says so."""

    def __init__(self, journal: Journal, on_due: Callable[[], None]) -> None:
        self._journal = journal
        self._on_due = on_due
        self._loop = asyncio.get_running_loop()
        self._frames: list[Frame] = []
        self._quotas: defaultdict[Layer, _Quota] = defaultdict(_Quota)
        self._timer: asyncio.TimerHandle | None = None
        self._origin_utc: datetime | None = None

    def add(self, frame: Frame) -> None:
        self._frames += self._quotas[frame.layer].admit(frame)
        if len(self._frames) >= _FRAMES_PER_BLOCK:
            self._on_due()
        elif self._timer is None:  # a resting cell's beat is too slow to rely on
            self._timer = self._loop.call_later(FLUSH_EVERY_S, self._wake)

    def _wake(self) -> None:
        if self._journal.recorder.flush_due:
            self._on_due()

    def flush(self, run_id: str, start_s: float) -> None:
        """`start_s` is the run's start on the event loop's clock."""
        if self._timer is not None:
            self._timer.cancel()
        frames, self._frames, self._timer = self._frames, [], None
        for quota in self._quotas.values():
            frames += quota.take_tail()
        if frames:
            recorder = self._journal.recorder
            recorder.write(_write, recorder.store, run_id, frames, start_s, self._origin(start_s))

    def _origin(self, start_s: float) -> datetime:
        """It moves only when the wall clock is set, or its jitter would reorder the frames."""
        origin_utc = self._journal.utc() - timedelta(seconds=self._loop.time() - start_s)
        if self._origin_utc is None or abs(origin_utc - self._origin_utc) > _CLOCK_STEP:
            self._origin_utc = origin_utc
        return self._origin_utc


class _Quota:
    """Of what exceeds it only the tail is kept, which shows how the flood ended."""

    def __init__(self) -> None:
        self._renewed_s = -math.inf
        self._frames_left = self._bytes_left = 0
        self._tail: deque[Frame] = deque()
        self._first_left_out: Frame | None = None
        self._left_out = self._left_out_bytes = 0

    def admit(self, frame: Frame) -> list[Frame]:
        """What can go into the log now."""
        admitted = []
        if frame.time_s - self._renewed_s >= 1:
            admitted = self.take_tail()
            self._renewed_s = frame.time_s
            self._frames_left, self._bytes_left = _FRAMES_PER_S, _BYTES_PER_S
        if self._frames_left > 0 and self._bytes_left > 0:
            self._frames_left -= 1
            self._bytes_left -= len(frame.data)
            return [*admitted, frame]
        tail = self._tail
        tail.append(frame)
        while len(tail) > _TAIL_FRAMES or sum(len(each.data) for each in tail) > _TAIL_BYTES:
            self._leave_out(tail.popleft())
        return admitted

    def _leave_out(self, frame: Frame) -> None:
        self._first_left_out = self._first_left_out or frame
        self._left_out += 1
        self._left_out_bytes += len(frame.data)

    def take_tail(self) -> list[Frame]:
        """With an entry before it that counts what was left out."""
        frames, first = list(self._tail), self._first_left_out
        if first:
            fields = {"frames": self._left_out, "bytes": self._left_out_bytes}
            decoding = {"message": LEFT_OUT, "fields": fields}
            frames.insert(0, Frame(first.time_s, first.layer, received=False, decoding=decoding))
        self._tail.clear()
        self._first_left_out, self._left_out, self._left_out_bytes = None, 0, 0
        return frames


def _write(
    store: Store, run_id: str, frames: list[Frame], start_s: float, origin_utc: datetime
) -> None:
    frames.sort(key=attrgetter("time_s"))  # a tail comes late
    entries = (_entry(frame, start_s) for frame in _sharing_interpreter(frames))
    store.add_frames(run_id, origin_utc, len(frames), entries)


def _sharing_interpreter(frames: list[Frame]) -> Iterator[Frame]:
    """Python would let this thread keep the control loop waiting for 5 ms."""
    if threading.current_thread() is threading.main_thread():  # as in virtual time
        yield from frames
        return
    shared_s = time.monotonic()
    for frame in frames:
        yield frame
        if time.monotonic() - shared_s >= _SHARE_INTERPRETER_EVERY_S:
            time.sleep(0)
            shared_s = time.monotonic()


def _entry(frame: Frame, start_s: float) -> Document:
    return {
        "time_s": round(frame.time_s - start_s, 6),
        "layer": frame.layer,
        "direction": "received" if frame.received else "sent",
        "vehicle": frame.vehicle and frame.vehicle._asdict(),
        "charger": frame.charger and frame.charger._asdict(),
        "hex": frame.data.hex(),
        "message": None,
        "fields": None,
        "error": None,
    } | _decoding(frame)


def _decoding(frame: Frame) -> Document:
    if frame.decoding is not None:
        others = dict(frame.decoding)
        named = {key: others.pop(key, None) for key in ("message", "error")}
        return named | {"fields": {**(others.pop("fields", None) or {}), **others}}
    if frame.layer not in (Layer.V2GTP, Layer.SDP):
        return {"error": "it came without a decoding"}
    try:
        ((message, fields),) = document_of(frame.data).items()
    except DecodeError as error:
        return {"error": str(error)}
    except Exception as error:  # the bytes that show a bug are the ones most worth keeping
        return {"error": f"the decoder failed with {error!r}"}
    return {"message": message, "fields": fields}
