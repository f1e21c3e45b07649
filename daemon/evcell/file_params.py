"""Parameters that a client fills from a file. The daemon gets their content, and never a path."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evcell_drivers.inputs import InputError, quoted
from evcell_drivers.tables import Options
from evcell_sequences.schedules.files import read_schedule

# By what a parameter's JSON schema has under "file".
_READERS = {"schedule": read_schedule}


def read_param(
    kind: str, path: Path, options: Options, notes: list[str], name: str | None = None
) -> dict[str, Any]:
    if kind not in _READERS:
        raise InputError(f"a parameter cannot be read from a file of the kind {quoted(kind)}")
    return _READERS[kind](path, options, notes=notes, name=name).model_dump(mode="json")


def choices_of(field: Mapping[str, Any]) -> list[str]:
    """The names that a parameter's JSON schema allows, whatever else it does."""
    options = field, field.get("items", {}), *field.get("anyOf", ())
    return [
        str(choice)
        for option in options
        for choice in option.get("enum", [option["const"]] if "const" in option else [])
    ]
