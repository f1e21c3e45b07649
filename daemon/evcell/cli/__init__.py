"""The `evcell` command. Each subcommand imports what it needs, so that the others start quickly."""

import io
import os
import sys

import typer

from evcell.cli import (
    analyze,
    catalogue,
    certs,
    console,
    daemon,
    export,
    records,
    remote,
    report,
    safety,
    v2g,
)
from evcell.cli.common import BAD_INPUT, FAILED

app = typer.Typer(
    help="Test-cell automation for electric-vehicle labs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    daemon.demo,
    daemon.simulate,
    daemon.serve,
    safety.safe_state,
    remote.start,
    remote.answer,
    remote.abort,
    remote.reset,
    remote.resume,
    remote.status,
    remote.watch,
    catalogue.sequences,
    catalogue.drivers,
    catalogue.faults,
    catalogue.asyncapi,
    records.runs,
    records.show,
    records.verify,
    records.compare,
    report.report,
    export.export,
    analyze.analyze,
):
    app.command()(_command)
app.add_typer(certs.app)
app.add_typer(console.app)
app.add_typer(v2g.app)


def main() -> None:
    from evcell.logs import configure_logging
    from evcell_drivers.inputs import InputError

    configure_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has § and Ω
    try:
        app()
    except InputError as error:
        print(f"evcell: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would flush it
        sys.exit(FAILED)
    except (ConnectionError, ChildProcessError) as error:
        print(f"evcell: {error}", file=sys.stderr)
        sys.exit(FAILED)
