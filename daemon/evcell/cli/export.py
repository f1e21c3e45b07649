"""`evcell export`: a run's samples as a file for other programs."""

import os
import secrets
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from evcell.cli.common import DEFAULT_DATA, Data, Json, print_json
from evcell.cli.records import Run

_SPREADSHEET_ROWS = 1 << 20  # of Excel and of LibreOffice Calc, with the header


def export(
    run: Run,
    output: Annotated[
        str,  # a Path would turn ./- into -
        typer.Option("--output", "-o", metavar="FILE", help="The file; - is standard output."),
    ],
    format: Annotated[
        str | None,
        typer.Option(metavar="csv|parquet|mdf4", help="Default: by the suffix of the file."),
    ] = None,
    salvage: Annotated[
        bool, typer.Option("--salvage", help="Leave out what is damaged, instead of stopping.")
    ] = False,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """Export a run's samples as CSV, Parquet or ASAM MDF4."""
    from evcell.export import require, write
    from evcell.store import Reader
    from evcell_drivers.inputs import InputError

    format = format.lower() if format else _format_of(output)
    require(format)
    piped = output == "-"
    if piped and as_json:
        raise InputError("-o -: does not go with --json, which needs standard output too")
    if piped and sys.stdout.isatty():
        raise InputError("-o -: standard output is a terminal; pipe it on, or name a file")
    name = "standard output" if piped else output
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the part file is removed
    with Reader(data) as store:
        with store.blamed():
            run_id = store.find_run(run)
        if not piped and store.is_kept_in(Path(output)):
            raise InputError(f"{output}: is part of the store; name another file")
        try:
            with _opened(output) as file, _progress() as progress:
                tally = write(store, run_id, format, file, progress, salvage=salvage)
        except BrokenPipeError:
            raise  # the reader has seen enough
        except OSError as error:
            raise InputError(f"{name}: {error.strerror or error}") from None
    if tally.damaged_blocks:
        _say(f"evcell: damaged blocks of samples that are left out: {tally.damaged_blocks}")
    if format == "csv" and tally.rows >= _SPREADSHEET_ROWS:
        _say(f"evcell: a spreadsheet shows only the first {_SPREADSHEET_ROWS:,} rows")
    if as_json:
        print_json({"run_id": run_id, "format": format, "file": output} | vars(tally))
    else:
        _say(f"Wrote {tally.rows:,} rows to {name}.")


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _format_of(output: str) -> str:
    from evcell.export import FORMATS
    from evcell_drivers.inputs import InputError

    for name, format in FORMATS.items():
        if output.lower().endswith(format.suffix):
            return name
    raise InputError(f"--format: the name {output} does not tell it; give {', '.join(FORMATS)}")


@contextmanager
def _opened(output: str) -> Iterator[BinaryIO]:
    """A file is replaced once it is whole. A pipe or a device is written as it is."""
    if output == "-":
        with open(sys.stdout.fileno(), "wb", closefd=False) as file:
            yield file
    elif Path(output).exists() and not Path(output).is_file():
        with Path(output).open("wb") as file:
            yield file
    else:
        path = Path(os.path.realpath(output))
        part = path.with_name(f".evcell-{secrets.token_hex(4)}.part")
        try:
            with part.open("xb") as file:
                if path.exists():
                    part.chmod(path.stat().st_mode & 0o777)
                yield file
                file.flush()
                os.fsync(file.fileno())
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and elsewhere a line at each tenth."""
    from rich.progress import Progress

    from evcell.cli.render import console

    tenths_said = 0

    def say_tenths(done: int, total: int) -> None:
        nonlocal tenths_said
        if (tenths := 10 * done // total) > tenths_said:
            tenths_said = tenths
            _say(f"Exporting: {10 * tenths} %")

    if not sys.stderr.isatty():
        yield say_tenths
        return
    with Progress(console=console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Exporting")
        yield lambda done, total: bar.update(task, completed=done, total=total)
