"""Finding drivers and sequences, ours included, through their entry points."""

from collections.abc import Iterator
from importlib.metadata import entry_points
from typing import Any, Generic, TypeVar

import structlog

from evcell_drivers.base import Driver
from evcell_drivers.inputs import InputError, unknown
from evcell_sequences.engine import Sequence

log = structlog.get_logger()

T = TypeVar("T")


class Registry(Generic[T]):
    """A plugin is imported only when it is asked for, so a broken one harms no other."""

    def __init__(self, kind: str, base: type) -> None:
        self._kind = kind
        self._base = base
        self._entry_points = {each.name: each for each in entry_points(group=f"evcell.{kind}s")}

    def get(self, name: str) -> type[T]:
        if name not in self._entry_points:
            raise InputError(unknown(self._kind, name, self._entry_points))
        try:
            plugin: type[T] = self._entry_points[name].load()
        except Exception as error:
            raise InputError(f"the {self._kind} {name!r} cannot be loaded: {error!r}") from error
        if not (isinstance(plugin, type) and issubclass(plugin, self._base)):
            raise InputError(f"the {self._kind} {name!r} is not a {self._base.__name__} class")
        return plugin

    def working(self) -> Iterator[tuple[str, type[T]]]:
        for name in sorted(self._entry_points):
            try:
                yield name, self.get(name)
            except InputError as error:
                log.warning("plugin skipped", cause=str(error))


def drivers() -> Registry[Driver[Any]]:
    return Registry("driver", Driver)


def sequences() -> Registry[Sequence[Any]]:
    return Registry("sequence", Sequence)
