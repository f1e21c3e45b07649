"""`evcell v2g`: ISO 15118 frames, one by one or from a run's transaction log."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evcell.cli.common import BAD_INPUT, DEFAULT_DATA, Data, Json, print_json
from evcell.cli.output import Output, OutputName
from evcell.cli.records import Run

if TYPE_CHECKING:
    from evcell.store import Document, Reader

app = typer.Typer(
    name="v2g",
    help="Decode and encode ISO 15118 frames, and read a run's transaction log.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Source = Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Default: standard input.")]


@app.command()
def decode(file: Source = None) -> None:
    """Turn a V2GTP frame in hex a line into one JSON document a line."""
    from evcell.cli.lines import parse_hex
    from evcell_drivers.iso15118.documents import document_of
    from evcell_drivers.iso15118.exi import DecodeError

    def convert(line: str) -> str:
        try:
            return json.dumps(document_of(parse_hex(line)))
        except DecodeError as error:
            raise ValueError(str(error)) from None

    _filter(file, convert)


@app.command()
def encode(file: Source = None) -> None:
    """Turn one JSON document a line into a V2GTP frame in hex a line."""
    from evcell.cli.lines import parse_json
    from evcell_drivers.iso15118.documents import frame_of

    _filter(file, lambda line: frame_of(parse_json(line)).hex())


def _filter(file: Path | None, convert: Callable[[str], str]) -> None:
    from evcell.cli.lines import filter_lines

    if not filter_lines(file, convert):
        raise typer.Exit(BAD_INPUT)


@app.command()
def log(
    run: Run,
    brief: Annotated[
        bool, typer.Option("--brief", help="Leave out repeats, such as those of the charge loop.")
    ] = False,
    full: Annotated[
        bool, typer.Option("--full", help="Add each frame's UTC, addresses, bytes and fields.")
    ] = False,
    number: Annotated[
        int | None, typer.Option("--frame", metavar="N", help="Only this frame, in full.")
    ] = None,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """List the frames of a run's transaction log."""
    from evcell.cli.frames import listing, without_repeats
    from evcell.store import Reader

    with Reader(data) as store, store.blamed():
        run_id = store.find_run(run)
        frames: Iterable[Document] = store.frames(run_id)
        if number is not None:
            frames, full, brief = [_frame(store, run_id, number)], True, False
        elif brief:
            frames = without_repeats(frames)
        if empty := not store.frame_count(run_id):
            print(_no_frames(run_id), file=sys.stderr if as_json else sys.stdout)
        if as_json:
            sys.stdout.writelines(_json_list(frames))
        elif not empty:
            for line in listing(frames, full=full, mark_repeats=brief):
                print(line)


def _frame(store: "Reader", run_id: str, number: int) -> "Document":
    from evcell_drivers.inputs import InputError

    count = store.frame_count(run_id)
    if not 1 <= number <= count:
        raise InputError(f"--frame: {run_id} has {count} frames, and none is number {number}")
    return next(store.frames(run_id, first=number))


def _json_list(items: Iterable[object]) -> Iterator[str]:
    """An item a line, so that neither we nor a reader need hold them all."""
    yield "["
    for place, item in enumerate(items):
        yield f"{',' if place else ''}\n{json.dumps(item)}"
    yield "\n]\n"


@app.command()
def pcap(
    run: Run,
    output: OutputName,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """Export a run's frames as a capture that Wireshark opens."""
    from evcell.pcap import write_pcap
    from evcell.store import Reader
    from evcell_drivers.inputs import InputError

    target = Output(output, as_json=as_json)
    with Reader(data) as store, store.blamed():
        run_id = store.find_run(run)
        if not store.frame_count(run_id):
            raise InputError(_no_frames(run_id))
        with target.opened(store) as file:
            tally = write_pcap(store.frames(run_id), file)
    if tally.frames_left_out:
        warning = (
            f"{tally.frames_left_out} frames of a flood are not in the log, nor in the capture"
        )
        print(f"evcell: {warning}", file=sys.stderr)
    if as_json:
        print_json({"run_id": run_id, "file": output} | vars(tally))
    else:
        print(f"Wrote {tally.packets} packets to {target.name}.", file=sys.stderr)


def _no_frames(run_id: str) -> str:
    return (
        f"{run_id} has no transaction log: no vehicle used the ISO 15118 link in it, "
        "or it was recorded by an evcell that kept none."
    )
