"""The subcommand that makes a cell safe when it has no daemon."""

from __future__ import annotations

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evcell.cli.common import FAILED, Json, print_json

if TYPE_CHECKING:
    from evcell.safe_state import Report

_IGNORED_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)


def safe_state(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The cell.toml.")],
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="Ignored.")] = None,
    as_json: Json = False,
) -> None:
    """Make a cell that has no daemon safe, and say what was confirmed."""
    for number in _IGNORED_SIGNALS:  # before the imports, which take a while
        signal.signal(number, signal.SIG_IGN)

    import asyncio

    from evcell.safe_state import safe_state

    report = asyncio.run(safe_state(config))
    if as_json:
        print_json(report.document())
    else:
        _print_report(report)
    if report.warning:
        sys.stdout.flush()  # so that the warning comes last in a shared log
        print(f"evcell: NOT CONFIRMED SAFE. {report.warning.message}", file=sys.stderr)
        raise typer.Exit(FAILED)


def _print_report(report: Report) -> None:
    from evcell.safe_state import PROOFS

    words = {proof.name: proof.words for proof in PROOFS}
    for name, confirmed in report.confirmed.items():
        print(f"{'confirmed' if confirmed else 'NOT CONFIRMED':<14} {words[name]}")
    for role, cause in report.lost_devices.items():
        print(f"{'no answer':<14} {role}: {cause}")
    for alert in report.alerts:
        print(f"{'ALERT':<14} {alert.message}")
    if report.warning is None:
        print(f"The cell {report.cell} {'is safe' if report.confirmed else 'switches nothing'}.")
