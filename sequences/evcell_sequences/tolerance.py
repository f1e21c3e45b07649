"""Judging speed by a schedule's tolerance, for a live drive and for a recorded one."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from evcell_sequences.schedules import CFR_1066_425, Schedule, Tolerance
from evcell_sequences.units import MPS_PER_MPH

Floats = NDArray[np.float64]

_FAR_MPS = 200.0  # outside any band


@dataclass(frozen=True)
class Excursion:
    start_s: float
    duration_s: float
    peak_mph: float  # the furthest from any point of the trace in the window; slow is negative
    tolerance: Tolerance = CFR_1066_425

    @property
    def is_violation(self) -> bool:
        return not self.tolerance.allows(self.duration_s)

    def as_row(self) -> dict[str, float | bool]:
        return {
            "start_s": self.start_s,
            "duration_s": self.duration_s,
            "peak_mph": self.peak_mph,
            "violation": self.is_violation,
        }


class Target(NamedTuple):
    """Straight lines between corners at any rising times, and level beyond the ends."""

    times_s: Floats
    speeds_mps: Floats

    @classmethod
    def of(cls, schedule: Schedule, first_s: int = 0, last_s: int | None = None) -> Self:
        speeds_mps = np.array(schedule.speeds_mps[first_s : None if last_s is None else last_s + 1])
        return cls(first_s + np.arange(len(speeds_mps), dtype=np.float64), speeds_mps)

    def at(self, times_s: Floats) -> Floats:
        return np.interp(times_s, self.times_s, self.speeds_mps)

    def deviations_mph(
        self, times_s: Floats, speeds_mps: Floats, window_s: float = CFR_1066_425.window_s
    ) -> Floats:
        """How far each speed lies above the highest, or below the lowest, of the trace nearby."""
        before_s, after_s = times_s - window_s, times_s + window_s
        before, after = self.at(before_s), self.at(after_s)
        lowest, highest = np.minimum(before, after), np.maximum(before, after)
        first = self.times_s.searchsorted(before_s)
        count = self.times_s.searchsorted(after_s, "right") - first
        # Two runs of `width` corners cover any window of up to twice that, so a target at 1 kHz
        # takes eleven passes and not two thousand.
        lows, highs, width = self.speeds_mps, self.speeds_mps, 1
        while (count >= width).any():
            fits = (count >= width) & (count < 2 * width)
            for start in (first[fits], first[fits] + count[fits] - width):
                lowest[fits] = np.minimum(lowest[fits], lows[start])
                highest[fits] = np.maximum(highest[fits], highs[start])
            lows = np.minimum(lows[:-width], lows[width:])
            highs = np.maximum(highs[:-width], highs[width:])
            width *= 2
        off_mps = speeds_mps - np.clip(speeds_mps, lowest, highest)
        return np.round(off_mps / MPS_PER_MPH, 9)  # so that the limit itself is inside


def band_mps(schedule: Schedule) -> tuple[Floats, Floats]:
    """Its lower and upper edge each second, by the function that judges, so that the two agree."""
    target, tolerance = Target.of(schedule), schedule.tolerance

    def edge_mps(far_mps: float, band_mph: float) -> Floats:
        speeds_mps = np.full_like(target.times_s, far_mps)
        off_mph = target.deviations_mph(target.times_s, speeds_mps, tolerance.window_s)
        return far_mps - (off_mph - band_mph) * MPS_PER_MPH

    return edge_mps(-_FAR_MPS, -tolerance.below_mph), edge_mps(_FAR_MPS, tolerance.above_mph)


class BandWatch:
    """Finds the times outside the band. An edge is interpolated between its two samples."""

    def __init__(self, tolerance: Tolerance = CFR_1066_425) -> None:
        self._tolerance = tolerance
        self.ended: list[Excursion] = []
        self.open: Excursion | None = None  # as far as the last sample
        self._last = np.empty((2, 0))

    def extend(self, target: Target, times_s: Floats, speeds_mps: Floats) -> None:
        """The target must reach a window beyond these samples and the one before them."""
        samples = np.concatenate((self._last, (times_s, speeds_mps)), axis=1)
        times_s, speeds_mps = samples
        self._last = samples[:, -1:]
        tolerance = self._tolerance
        above_mph, below_mph = tolerance.above_mph, tolerance.below_mph
        near = np.abs(speeds_mps - target.at(times_s)) < min(above_mph, below_mph) * MPS_PER_MPH
        if near.all():  # as nearly always, and the band is never narrower than that
            return
        off_mph = target.deviations_mph(times_s, speeds_mps, tolerance.window_s)
        outside = (off_mph > above_mph) | (off_mph < -below_mph)
        edges = np.flatnonzero(np.diff(outside, prepend=False, append=False))

        def crossing_s(outer: int, inner: int) -> float:
            if not 0 <= inner < len(times_s):
                return float(times_s[outer])
            edge_mph = above_mph if off_mph[outer] > 0 else -below_mph
            share = (edge_mph - off_mph[inner]) / (off_mph[outer] - off_mph[inner])
            return float(times_s[inner] + share * (times_s[outer] - times_s[inner]))

        for first, after in edges.reshape(-1, 2).tolist():
            start_s, part = crossing_s(first, first - 1), off_mph[first:after]
            peak_mph = float(part[np.abs(part).argmax()])
            if self.open:
                start_s, peak_mph = self.open.start_s, max(self.open.peak_mph, peak_mph, key=abs)
            duration_s = crossing_s(after - 1, after) - start_s
            self.open = Excursion(start_s, duration_s, peak_mph, tolerance)
            if after < len(times_s):
                self._close()

    def interrupt(self) -> None:
        """Nothing is known between the last sample and the next."""
        self._close()
        self._last = np.empty((2, 0))

    def _close(self) -> None:
        if self.open:
            self.ended.append(self.open)
        self.open = None


class ExcursionFinder:
    """Takes a drive of a schedule one sample at a time, and judges them when it is asked."""

    def __init__(self, schedule: Schedule) -> None:
        self._target = Target.of(schedule)
        self._watch = BandWatch(schedule.tolerance)
        self._waiting: list[tuple[float, float]] = []

    @property
    def excursions(self) -> tuple[Excursion, ...]:
        watch = self._caught_up()
        return (*watch.ended, watch.open) if watch.open else tuple(watch.ended)

    @property
    def outside(self) -> bool:
        """Whether the last excursion still goes on."""
        return self._caught_up().open is not None

    def add(self, time_s: float, speed_mps: float) -> None:
        """`time_s` counts from the start of the schedule."""
        self._waiting.append((time_s, speed_mps))

    def _caught_up(self) -> BandWatch:
        if self._waiting:
            self._watch.extend(self._target, *np.array(self._waiting).T)
            self._waiting.clear()
        return self._watch
