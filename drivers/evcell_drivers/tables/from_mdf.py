"""ASAM MDF, through asammdf. Channels of several groups are brought onto one group's times."""

import gc
import logging
import sys
from collections.abc import Container, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from asammdf import MDF
from numpy.typing import NDArray

from evcell_drivers.inputs import InputError, quoted
from evcell_drivers.tables.headers import Header
from evcell_drivers.tables.limits import MAX_ROWS
from evcell_drivers.tables.source import BLOCK_ROWS, Block, Cells, Remarks, damaged

_BLOCK_BYTES = 16 << 20
_GAP_PERIODS = 10  # a longer wait for a group's next record is not interpolated across

Records = tuple[NDArray[np.float64], list[NDArray[Any]]]  # times, and each channel's values


class MdfSource:
    separator: str | None = None
    sample: Sequence[Sequence[str]] = ()

    def __init__(self, file: BinaryIO, remarks: Remarks) -> None:
        self.remarks = remarks
        self._mdf = _open(file, remarks)
        self._addresses = [(-1, -1)]
        self.headers = [Header("time", "s", is_time_base=True)]
        for number, group in enumerate(self._mdf.groups):
            for index, channel in enumerate(group.channels):
                if index != self._mdf.masters_db.get(number) and self._count(number):
                    unit = channel.unit or getattr(channel.conversion, "unit", "")
                    self.headers.append(Header(channel.name, unit))
                    self._addresses.append((number, index))

    def close(self) -> None:
        self._mdf.close()

    def _count(self, group: int) -> int:
        return int(self._mdf.groups[group].channel_group.cycles_nr)

    def blocks(self, places: Sequence[int], labels: Container[int]) -> Iterator[Block]:
        by_group: dict[int, list[int]] = {}
        for place in filter(None, places):
            by_group.setdefault(self._addresses[place][0], []).append(place)
        base = max(by_group, key=self._count, default=0)
        own = by_group.pop(base, [])
        followers = [
            (theirs, _Follower(self._records(group, theirs))) for group, theirs in by_group.items()
        ]
        for theirs, _ in followers:
            names = ", ".join(quoted(self.headers[place].text) for place in theirs)
            self.remarks.note(
                f"{names}: interpolated onto the times of {quoted(self.headers[own[0]].text)}, "
                "and empty where its own records are missing"
            )
        done = 0
        for times_s, values in self._records(base, own):
            columns = {0: times_s, **dict(zip(own, values, strict=True))}
            for theirs, follower in followers:
                columns |= dict(
                    zip(theirs, follower.at(times_s, [p in labels for p in theirs]), strict=True)
                )
            lines = np.arange(len(times_s)) + done + 1
            done += len(times_s)
            yield Block(lines, [_cells(columns[p]) for p in places], done / self._count(base))

    def _records(self, group: int, places: Sequence[int]) -> Iterator[Records]:
        try:
            yield from self._unguarded_records(group, places)
        except InputError:
            raise
        except Exception as error:
            raise damaged(self.remarks, "MDF", error) from None

    def _unguarded_records(self, group: int, places: Sequence[int]) -> Iterator[Records]:
        count, master = self._count(group), self._mdf.masters_db.get(group)
        if count > MAX_ROWS:
            raise self.remarks.error(f"has more than the limit of {MAX_ROWS} records")
        if master is None or getattr(self._mdf.groups[group].channels[master], "sync_type", 1) > 1:
            raise self.remarks.error(f"channel group {group + 1} is not recorded against time")
        record_bytes = self._mdf.groups[group].channel_group.samples_byte_nr
        step = max(1, min(BLOCK_ROWS, _BLOCK_BYTES // max(record_bytes, 1)))
        channels = [(None, *self._addresses[place]) for place in places] or [(None, group, master)]
        for offset in range(0, count, step):
            wanted = min(step, count - offset)
            signals = self._mdf.select(
                channels, record_offset=offset, record_count=wanted, copy_master=False
            )
            if len(signals[0].timestamps) != wanted:
                raise ValueError(f"it has fewer than its {count} records")
            times_s = np.array(signals[0].timestamps, np.float64)
            yield times_s, [_values(signal) for signal in signals[: len(places)]]


def _open(file: BinaryIO, remarks: Remarks) -> Any:
    logging.getLogger("asammdf").disabled = True  # it logs tracebacks of what it then raises
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return MDF(file, process_bus_logging=False)  # given a path, it maps the whole file
        except Exception as error:  # asammdf lets errors of many kinds through
            problem = damaged(remarks, "MDF", error)
        gc.collect()  # a half-made MDF fails again in its destructor, which prints a traceback
        raise problem
    finally:
        sys.unraisablehook = hook


def _values(signal: Any) -> NDArray[Any]:
    samples, invalid = signal.samples, signal.invalidation_bits
    if samples.ndim != 1 or samples.dtype.names:
        raise ValueError(f"{signal.name} is not one value to a record")
    if samples.dtype.kind in "biuf":
        values = samples.astype(np.float64)
    else:
        texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in samples)
        values = np.fromiter(texts, object, len(samples))
    if invalid is not None:
        values[np.asarray(invalid, bool)] = "" if values.dtype == object else np.nan
    return np.asarray(values)


def _cells(values: NDArray[Any]) -> Cells:
    return list(values) if values.dtype == object else values


class _Follower:
    """Reads a group as far as another has come."""

    def __init__(self, records: Iterator[Records]) -> None:
        self._records = records
        self._times_s, self._values = next(records)
        steps_s = np.diff(self._times_s)
        self._longest_step_s = _GAP_PERIODS * np.median(steps_s) if steps_s.size else 0

    def at(self, times_s: NDArray[np.float64], held: Sequence[bool]) -> list[NDArray[Any]]:
        """A text, and any channel that is `held`, keeps its value until its next record."""
        self._advance(times_s.min(), times_s.max())
        own_s = self._times_s
        before = np.maximum(own_s.searchsorted(times_s, "right") - 1, 0)
        after = np.minimum(before + 1, len(own_s) - 1)
        is_early = times_s < own_s[0]
        is_between = (times_s < own_s[after]) & ~is_early
        is_known = (times_s == own_s[before]) | (
            is_between & (own_s[after] - own_s[before] <= self._longest_step_s)
        )
        return [
            np.where(is_early, "" if values.dtype == object else np.nan, values[before])
            if is_held or values.dtype == object
            else np.where(is_known, np.interp(times_s, own_s, values), np.nan)
            for values, is_held in zip(self._values, held, strict=True)
        ]

    def _advance(self, from_s: float, to_s: float) -> None:
        while self._times_s[-1] < to_s and (more := next(self._records, None)):
            keep = max(int(self._times_s.searchsorted(from_s, "right")) - 1, 0)
            self._times_s = np.concatenate([self._times_s[keep:], more[0]])
            pairs = zip(self._values, more[1], strict=True)
            self._values = [np.concatenate([old[keep:], new]) for old, new in pairs]
