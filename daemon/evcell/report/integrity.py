"""What a report may say of its record."""

from enum import StrEnum

from evcell.store import Document, Reader
from evcell.store.tables import FIRST_CHAINED_VERSION
from evcell.verify import verify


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
    if found["verified"]:
        trust = Trust.VERIFIED
    elif not found["intact"] and store.version >= FIRST_CHAINED_VERSION:
        trust = Trust.ALTERED
    elif any(not c["passed"] and c["measured"] is not None for c in found["recomputed"]):
        trust = Trust.CONTRADICTED
    else:
        trust = Trust.INTACT if found["intact"] else Trust.UNHASHED
    return found | {"trust": trust}
