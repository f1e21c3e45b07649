"""The bags of the five tests (§B.3), by the names that tables and results use."""

from collections.abc import Iterable

from evcell_sequences.j1634.arithmetic import Phase

# Bags 1 and 2 are the first UDDS, split at 505 s. Bags 3 and 4 are the second.
ROOM_BAGS = ("FTP1", "FTP2", "FTP3", "HFEDS", "US06_CITY", "US06_HIGHWAY")
HOT_BAGS = ("SC03",)
COLD_BAGS = ("COLD1", "COLD2", "COLD3")
REQUIRED_BAGS = (*ROOM_BAGS, *HOT_BAGS, *COLD_BAGS)
OPTIONAL_BAGS = ("FTP4", "COLD4")  # in no five-cycle equation
BAGS = (*REQUIRED_BAGS, *OPTIONAL_BAGS)


def joined(parts: Iterable[Phase]) -> Phase:
    """Such as the two stretches of the US06 that make its city bag."""
    parts = list(parts)
    return Phase(sum(part.distance_mi for part in parts), sum(part.dc_wh for part in parts))
