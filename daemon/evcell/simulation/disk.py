"""The data directory's disk, which the fault `disk-full` makes look full."""

from collections.abc import Callable, Collection
from pathlib import Path

from evcell.store.disk import Disk


class SimulatedDisk(Disk):
    def __init__(self, directory: Path, faults: Callable[[], Collection[str]]) -> None:
        super().__init__(directory)
        self._faults = faults

    def free_bytes(self) -> int:
        return 0 if "disk-full" in self._faults() else super().free_bytes()
