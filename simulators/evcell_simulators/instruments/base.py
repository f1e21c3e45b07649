"""What every simulated instrument has in common."""

from typing import ClassVar

from evcell_simulators.physics.world import World


class Instrument:
    silenced_by: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, world: World) -> None:
        self.world = world

    @property
    def silent(self) -> bool:
        """While this holds, a bench delivers no request."""
        return not self.silenced_by.isdisjoint(self.world.faults)


class Sensor:
    """A measuring channel with a fixed error of gain, and noise. Both are at most as given."""

    def __init__(self, world: World, name: str, *, gain_error: float, noise: float) -> None:
        self._random = world.random(name).random
        self.gain = 1 + gain_error * (2 * self._random() - 1)
        self._noise = noise

    def read(self, true_value: float) -> float:
        return true_value * self.gain + self._noise * (2 * self._random() - 1)


def counts(value: float, step: float, lowest: int = 0, highest: int = 0xFFFF) -> int:
    """What a converter makes of `value`: whole steps, and no more than its range."""
    steps = round(value / step)
    return lowest if steps < lowest else highest if steps > highest else steps
