"""The subcommands that read stored runs."""

from typing import Annotated

import typer

from evcell.cli.common import DEFAULT_DATA, Data, Json, print_json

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
    from evcell.results import unfinished_result
    from evcell.store import FILE_NAME, Store

    rows = []
    if (data / FILE_NAME).exists():
        with Store(data) as store:
            results = (result or unfinished_result(record) for record, result in store.runs())
            rows = [{key: result[key] for key in _SUMMARY} for result in results]
    if as_json:
        print_json(rows)
    elif rows:
        print_table(rows, "run_id", "operator", "simulated", "outcome", "valid")
    else:
        print(f"No runs are stored in {data}.")


def show(
    run: Annotated[str, typer.Argument(metavar="RUN", help="A run's id, or `last`.")],
    events: Annotated[bool, typer.Option("--events", help="Add its event log.")] = False,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """Show a stored run's result."""
    from evcell.cli.render import print_events, print_result
    from evcell.results import unfinished_result
    from evcell.store import Store

    with Store(data) as store:
        run_id = store.last_run_id() if run == "last" else run
        record, result = store.run(run_id)
        document = result or unfinished_result(record)
        if events:
            document["events"] = store.events(run_id)
    if as_json:
        print_json(document)
        return
    print_events(document.get("events", []))
    print_result(document)
