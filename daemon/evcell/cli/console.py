"""The subcommands that let people into the console."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from evcell.cli.common import DEFAULT_DATA, Data

app = typer.Typer(name="console", help="Let people into the console.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="As the records will have it.")]
Config = Annotated[
    Path, typer.Option(metavar="FILE", help="The cell.toml, which names the operators_file.")
]


@app.command()
def link(data: Data = DEFAULT_DATA) -> None:
    """Print a link that logs its holder in, until the daemon stops."""
    from evcell.mqtt.connection import FILE_NAME, Connection
    from evcell_drivers.inputs import InputError

    connection = Connection.load(data)
    if not (connection.console_url and connection.console_token):
        raise InputError(f"{data / FILE_NAME}: this daemon serves no console")
    print(connection.console_link)


@app.command()
def add_operator(name: Name, config: Config) -> None:
    """Give an operator a password, or a new one. It is asked for, or read from standard input."""
    from evcell.console import operators

    name, path = operators.checked_name(name), _operators_file(config)
    if path.exists():
        operators.read(path)  # so that nobody types a password in vain
    hashed = operators.hash_of(_password())
    hashes = operators.read(path) if path.exists() else {}
    operators.write(path, hashes | {name: hashed})
    print(f"{name} {'has a new password' if name in hashes else 'can now log in'}.")


@app.command()
def remove_operator(name: Name, config: Config) -> None:
    """Take an operator's login away, and end that operator's sessions."""
    from evcell.console import operators
    from evcell_drivers.inputs import InputError, unknown

    name, path = operators.checked_name(name), _operators_file(config)
    hashes = operators.read(path)
    if hashes.pop(name, None) is None:
        raise InputError(f"{path}: {unknown('operator', name, hashes)}")
    operators.write(path, hashes)
    print(f"{name} can no longer log in.")


def _operators_file(config: Path) -> Path:
    from evcell.config import load_config
    from evcell_drivers.inputs import InputError

    path = load_config(config).console.operators_file
    if path is None:
        raise InputError(f"{config}: console.operators_file: is required, to hold the logins")
    return config.parent / path


def _password() -> str:
    from evcell_drivers.inputs import InputError

    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline(1 << 16).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError("the password on standard input is not UTF-8") from None
