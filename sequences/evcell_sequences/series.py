"""A signal over time, taken to be linear between its samples."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable


class Series:
    def __init__(self, samples: Iterable[tuple[float, float]] = ()) -> None:
        self._times_s = array("d")
        self._values = array("d")
        for time_s, value in samples:
            self.add(time_s, value)

    def __bool__(self) -> bool:
        return bool(self._times_s)

    @property
    def start_s(self) -> float:
        return self._times_s[0]

    @property
    def end_s(self) -> float:
        return self._times_s[-1]

    def add(self, time_s: float, value: float) -> None:
        """Append a sample, unless it is older than the last. One of the same time replaces it."""
        if not self or time_s > self.end_s:
            self._times_s.append(time_s)
            self._values.append(value)
        elif time_s == self.end_s:
            self._values[-1] = value

    def samples(self) -> tuple["array[float]", "array[float]"]:
        """Their times and their values."""
        return self._times_s, self._values

    def at(self, time_s: float) -> float:
        times_s, values = self._times_s, self._values
        if not times_s[0] <= time_s <= times_s[-1]:
            raise ValueError(f"no samples on both sides of {time_s} s")
        upper = bisect_left(times_s, time_s)
        if times_s[upper] == time_s:
            return values[upper]
        along = (time_s - times_s[upper - 1]) / (times_s[upper] - times_s[upper - 1])
        return values[upper - 1] + along * (values[upper] - values[upper - 1])

    def values_from(self, time_s: float, count: int) -> list[float]:
        """The first samples at or after that time, or else the last of all."""
        first = min(bisect_left(self._times_s, time_s), len(self._values) - 1)
        return list(self._values[first : first + count])

    def integral(self, start_s: float, end_s: float) -> float:
        integral = Integral()
        integral.add(start_s, self.at(start_s))
        for index in range(bisect_right(self._times_s, start_s), bisect_left(self._times_s, end_s)):
            integral.add(self._times_s[index], self._values[index])
        integral.add(end_s, self.at(end_s))
        return integral.total


class Integral:
    """The running integral of a signal whose samples need not be kept."""

    def __init__(self) -> None:
        self.total = 0.0
        self._last: tuple[float, float] | None = None

    def add(self, time_s: float, value: float) -> None:
        if self._last:
            self.total += (time_s - self._last[0]) * (value + self._last[1]) / 2
        self._last = time_s, value
