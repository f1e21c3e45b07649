"""Options and exit codes that the subcommands share."""

import json
import os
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


def gather_params(file: Path | None, settings: list[str] | None) -> dict[str, Any]:
    """Values from --set stay text, and the sequence's own types convert them."""
    from evcell_drivers.inputs import InputError, quoted, read_json, read_toml

    params: dict[str, Any] = {}
    if file:
        params = read_json(file) if file.suffix.lower() == ".json" else read_toml(file)
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set: {quoted(setting)} is not KEY=VALUE")
        params[key.strip()] = value.strip()
    return params


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def finish_with(result: dict[str, Any], as_json: bool) -> None:
    """Print a run's result, and exit by its verdict."""
    from evcell.cli.render import print_result

    (print_json if as_json else print_result)(result)
    raise typer.Exit(0 if result["valid"] else FAILED)
