"""What a report may say of its record."""

from enum import StrEnum

from evcell.store import Document, Reader
from evcell.store.tables import FIRST_CHAINED_VERSION
from evcell.verify import verify

_NOT_RECOMPUTED = "The results cannot be checked"


class Trust(StrEnum):
    VERIFIED = "verified"
    INTACT = "intact"  # by its hashes, but its sequence cannot recompute the results
    SKIPPED = "skipped"
    UNHASHED = "unhashed"
    ALTERED = "altered"
    CONTRADICTED = "contradicted"  # by its own samples


def integrity_of(store: Reader, run_id: str, *, quick: bool) -> Document:
    if quick:
        return {"trust": Trust.SKIPPED, "problems": [], "notes": []}
    found = verify(store, run_id)
    found["intact"] = _hashes_hold(found)
    if found["verified"]:
        trust = Trust.VERIFIED
    elif not found["intact"] and store.version >= FIRST_CHAINED_VERSION:
        trust = Trust.ALTERED
    elif any(not c["passed"] and c["measured"] is not None for c in found["recomputed"]):
        trust = Trust.CONTRADICTED
    else:
        trust = Trust.INTACT if found["intact"] else Trust.UNHASHED
    return found | {"trust": trust}


def _hashes_hold(found: Document) -> bool:
    """Whether recomputing accounts for every problem, as with a sequence that is not installed."""
    failed = sum(not check["passed"] for check in found["recomputed"])
    others = [each for each in found["problems"] if not each.startswith(_NOT_RECOMPUTED)]
    return len(others) == failed
