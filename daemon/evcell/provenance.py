"""A run's record: what it was asked to do, by whom, and on which equipment."""

from importlib.metadata import version

from evcell.active_run import ActiveRun
from evcell.cell import Cell
from evcell.config import Limits
from evcell.store import Document


def record_of(run: ActiveRun, cell: Cell, operator: str, utc: str, *, simulated: bool) -> Document:
    config = cell.config.model_dump(mode="json")
    return {
        "run_id": run.run_id,
        "sequence": run.name,
        "simulated": simulated,
        "cell": config["cell"],
        "operator": operator,
        "started_utc": utc,
        "params": run.params.model_dump(mode="json"),
        "software_version": version("evcell"),
        "instruments": {
            role.value: {
                "identity": device.identity,
                "calibration_due": config["devices"][role]["calibration_due"],
            }
            for role, device in cell.devices.items()
        },
        "config": config,
        "sample_columns": _sample_columns(cell),
    }


def _sample_columns(cell: Cell) -> list[str]:
    return ["time_s", *cell.board.values]


def changed_since(record: Document, cell: Cell, *, simulated: bool) -> list[str]:
    """What would make the record untrue of a run that went on in this cell."""
    # A simulated cell may have new addresses at each start.
    changed = [] if simulated else _changed_equipment(record, cell)
    # A later release may have more signals, which that run goes on without.
    if not changed and not set(record["sample_columns"]) <= set(_sample_columns(cell)):
        changed.append("the set of signals")
    return changed


def _changed_equipment(record: Document, cell: Cell) -> list[str]:
    then, now = _tables(record["config"]), _tables(cell.config.model_dump(mode="json"))
    changed = [name for name in sorted(then | now) if then.get(name) != now.get(name)]
    for role, device in cell.devices.items():
        before = record["instruments"].get(role, {}).get("identity")
        if before and device.identity and device.identity != before:
            changed.append(f"the instrument in the {role} role")
    return changed


def _tables(config: Document) -> Document:
    devices = {f"devices.{role}": table for role, table in config["devices"].items()}
    # With the defaults of any limits that are newer than the record.
    return devices | {
        "limits": config["limits"] and vars(Limits.model_construct(**config["limits"]))
    }
