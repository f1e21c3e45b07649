"""The subcommands that read stored runs."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from evcell.cli.common import DEFAULT_DATA, FAILED, Data, Json, print_json

if TYPE_CHECKING:
    from evcell.store import Reader

Run = Annotated[str, typer.Argument(metavar="RUN", help="A run's id, or `last`.")]

_SUMMARY = (
    "run_id",
    "sequence",
    "started_utc",
    "operator",
    "simulated",
    "outcome",
    "valid",
    "reason",
)


def runs(data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """List the stored runs, oldest first."""
    from evcell.cli.render import print_table
    from evcell.store import FILE_NAME, Reader

    rows = []
    if (data / FILE_NAME).exists():
        with Reader(data) as store, store.blamed():
            rows = [_summary(store, run_id) for run_id in store.run_ids()]
    if as_json:
        print_json(rows)
    elif rows:
        print_table(rows, "run_id", "operator", "simulated", "outcome", "valid")
    else:
        print(f"No runs are stored in {data}.")


def _summary(store: "Reader", run_id: str) -> dict[str, Any]:
    from evcell.results import unfinished_result
    from evcell.store import UNREADABLE

    try:
        record, result = store.run(run_id)
        return {key: (result or unfinished_result(record))[key] for key in _SUMMARY}
    except UNREADABLE:
        reason = {"code": "damaged", "message": "Its record is damaged: see `evcell verify`."}
        known = {"run_id": run_id, "outcome": "damaged", "valid": False, "reason": reason}
        return dict.fromkeys(_SUMMARY) | known


def show(
    run: Run,
    events: Annotated[bool, typer.Option("--events", help="Add its event log.")] = False,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """Show a stored run's result."""
    from evcell.cli.render import print_events, print_result
    from evcell.results import unfinished_result
    from evcell.store import Reader

    with Reader(data) as store, store.blamed():
        run_id = store.find_run(run)
        record, result = store.run(run_id)
        document = result or unfinished_result(record)
        if events:
            document["events"] = store.events(run_id)
        if as_json:
            print_json(document)
        else:
            print_events(document.get("events", []))
            print_result(document)
            if frames := store.frame_count(run_id):
                print(f"Its transaction log has {frames:,} frames: evcell v2g log {run_id} --brief")


def verify(run: Run, data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """Check that a stored run is unaltered, and recompute its results from its samples."""
    from evcell.cli.render import print_verification
    from evcell.store import Reader
    from evcell.verify import verify

    with Reader(data) as store, store.blamed():
        report = verify(store, store.find_run(run))
    (print_json if as_json else print_verification)(report)
    raise typer.Exit(0 if report["verified"] else FAILED)
