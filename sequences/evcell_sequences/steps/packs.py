"""The energy of a battery of several packs, each on an analyzer channel of its own."""

from collections.abc import Callable
from dataclasses import dataclass

from evcell_drivers.inputs import Model
from evcell_drivers.roles import PACKS
from evcell_sequences.run import Run
from evcell_sequences.steps.counters import BATTERY_WH


@dataclass(frozen=True)
class PackCounts:
    """Each pack's energy counter at one moment."""

    time_s: float
    packs_wh: tuple[float, ...]

    def since(self, first: "PackCounts") -> list[float]:
        """What has left each pack."""
        return [now - then for now, then in zip(self.packs_wh, first.packs_wh, strict=True)]


def pack_counters(has: Callable[[str], bool]) -> list[str]:
    """The signals, in order. A battery on one channel is one pack."""
    counters = (f"analyzer.{pack}_energy_wh" for pack in PACKS)
    return list(filter(has, counters)) or [BATTERY_WH]


def latest_counts(run: Run[Model]) -> PackCounts | None:
    readings = [run.latest(counter) for counter in pack_counters(run.has)]
    good = [reading for reading in readings if reading]
    if len(good) < len(readings):
        return None
    return PackCounts(good[0].time_s, tuple(reading.value for reading in good))


async def read_counts(run: Run[Model]) -> PackCounts:
    readings = await run.read(*pack_counters(run.has))
    return PackCounts(readings[0].time_s, tuple(reading.value for reading in readings))
