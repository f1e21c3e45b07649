"""Following a state of charge more finely than it is reported.

A coarse signal says most at the moment when it steps: the true value is then halfway between the
two readings. Those moments give the rate, and the rate gives the value in between.
"""

from collections import deque
from dataclasses import dataclass

from evcell_sequences.run import Reading


@dataclass(frozen=True)
class Sampling:
    sees_steps: bool  # readings come so often that the moment of each step is known
    least_span_percent: float  # over less, noise would pass for a rate
    window_percent: float


POLLED = Sampling(sees_steps=True, least_span_percent=0.3, window_percent=1.0)
ENTERED = Sampling(sees_steps=False, least_span_percent=3.0, window_percent=10.0)

COARSEST_STEP_PERCENT = 1.0  # Appendix C §3.0
_MOST_MARKS = 2000


class SocTracker:
    """Rates are in points a second, and negative in a discharge."""

    def __init__(self, first: Reading, rate: float, sampling: Sampling) -> None:
        self.last = first
        self.rate = rate
        self.measured = False  # the rate, since the load last changed
        self.step_percent: float | None = None  # the smallest that the signal has made
        self.sampling = sampling
        self._anchor = first
        self._marks: deque[Reading] = deque(maxlen=_MOST_MARKS)

    def expect(self, rate: float, now_s: float) -> None:
        """The load has changed, so the past says no more about the rate."""
        self._anchor = Reading(self.estimate(now_s), now_s)
        self.rate, self.measured = rate, False
        self._marks.clear()

    def add(self, reading: Reading) -> None:
        before, self.last = self.last, reading
        if not self.sampling.sees_steps:
            self._mark(reading)
        elif step := abs(reading.value - before.value):
            self.step_percent = min(step, self.step_percent or step)
            self._mark(
                Reading((reading.value + before.value) / 2, (reading.time_s + before.time_s) / 2)
            )

    def estimate(self, now_s: float) -> float:
        """It never strays from what the last reading allows."""
        last, anchor = self.last, self._anchor
        if not self.sampling.sees_steps:
            return anchor.value + self.rate * (now_s - anchor.time_s)
        half_step = (self.step_percent or COARSEST_STEP_PERCENT) / 2
        then = anchor.value + self.rate * (last.time_s - anchor.time_s)
        allowed = min(max(then, last.value - half_step), last.value + half_step)
        return allowed + self.rate * (now_s - last.time_s)

    def _mark(self, mark: Reading) -> None:
        marks, sampling = self._marks, self.sampling
        self._anchor = mark
        marks.append(mark)
        while len(marks) > 2 and abs(marks[1].value - mark.value) >= sampling.window_percent:
            marks.popleft()
        span_percent, span_s = mark.value - marks[0].value, mark.time_s - marks[0].time_s
        onward = span_percent * self.rate > 0 and span_s > 0
        if onward and abs(span_percent) >= sampling.least_span_percent:
            self.rate, self.measured = span_percent / span_s, True
