"""Options and exit codes that the subcommands share."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

FAILED = 1
BAD_INPUT = 2

DEFAULT_DATA = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "evcell"

Data = Annotated[
    Path, typer.Option("--data", envvar="EVCELL_DATA", metavar="DIR", help="The data directory.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
ParamsFile = Annotated[
    Path | None, typer.Option("--params", metavar="FILE", help="A TOML or JSON file of parameters.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="One parameter. It overrides --params."),
]
Maps = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="SIGNAL=COLUMN",
        help="A table's column, by name or number. A unit in brackets may follow.",
    ),
]
Reading = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="How to read a table: encoding, separator, decimal, dates, header or sheet.",
    ),
]


class Params:
    """From --params and --set. The latter stay text, which the sequence's own types convert."""

    def __init__(self, file: Path | None, settings: list[str] | None) -> None:
        from evcell_drivers.inputs import InputError, quoted, read_json, read_toml

        self._file = file
        self.values: dict[str, Any] = {}
        if file:
            self.values = read_json(file) if file.suffix.lower() == ".json" else read_toml(file)
        self._keys_from_file = set(self.values)
        for setting in settings or ():
            key, equals, value = (part.strip() for part in setting.partition("="))
            if not equals or not key:
                raise InputError(f"--set: {quoted(setting)} is not KEY=VALUE")
            self.values[key] = None if value == "null" else value
            self._keys_from_file.discard(key)

    def locate(self, message: str) -> str:
        """Name the file, if the message is about one of its keys."""
        about = message.partition("(")[0]  # what follows is a suggestion
        blamed = message.startswith("params") and any(key in about for key in self._keys_from_file)
        return f"{self._file}: {message}" if blamed else message

    @contextmanager
    def blamed(self) -> Iterator[None]:
        from evcell_drivers.inputs import InputError

        try:
            yield
        except InputError as error:
            raise InputError(self.locate(str(error))) from None


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def finish_with(result: dict[str, Any], as_json: bool) -> None:
    """Print a run's result, and exit by its verdict."""
    from evcell.cli.render import print_result

    (print_json if as_json else print_result)(result)
    raise typer.Exit(0 if result["valid"] else FAILED)
