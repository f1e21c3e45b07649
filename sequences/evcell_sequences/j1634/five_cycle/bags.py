"""The bags of the five tests (§B.3), by the names that tables and results use."""

from collections.abc import Iterable, Mapping

from evcell_sequences.j1634.arithmetic import Phase
from evcell_sequences.j1634.multi_cycle import Row

# Bags 1 and 2 are the first UDDS, split at 505 s. Bags 3 and 4 are the second.
ROOM_BAGS = ("FTP1", "FTP2", "FTP3", "HFEDS", "US06_CITY", "US06_HIGHWAY")
HOT_BAGS = ("SC03",)
COLD_BAGS = ("COLD1", "COLD2", "COLD3")
REQUIRED_BAGS = (*ROOM_BAGS, *HOT_BAGS, *COLD_BAGS)
OPTIONAL_BAGS = ("FTP4", "COLD4")  # in no five-cycle equation
BAGS = (*REQUIRED_BAGS, *OPTIONAL_BAGS)

COLD = "COLD_"  # heads the name of each leg of the cold test

Sources = Mapping[str, tuple[str, ...]]  # for each bag, the phases or `phase.bag`s that make it

_FIRST_UDDS_AND_US06 = {
    "FTP1": ("UDDS1.transient",),
    "FTP2": ("UDDS1.stabilized",),
    "US06_CITY": ("US06.city-1", "US06.city-2"),
    "US06_HIGHWAY": ("US06.highway",),
}
IN_SMCT: Sources = _FIRST_UDDS_AND_US06 | {
    "FTP3": ("UDDS2.transient",),
    "FTP4": ("UDDS2.stabilized",),
    "HFEDS": ("HFEDS1", "HFEDS2"),
}
IN_FIVE_CYCLE: Sources = _FIRST_UDDS_AND_US06 | {
    "FTP3": ("UDDS2",),
    "HFEDS": ("HFEDS",),
    "SC03": ("SC03",),
    "COLD1": ("COLD_UDDS1.transient",),
    "COLD2": ("COLD_UDDS1.stabilized",),
    "COLD3": ("COLD_UDDS2.transient",),
    "COLD4": ("COLD_UDDS2.stabilized",),
}


def joined(parts: Iterable[Phase]) -> Phase:
    """Such as the two stretches of the US06 that make its city bag."""
    parts = list(parts)
    return Phase(sum(part.distance_mi for part in parts), sum(part.dc_wh for part in parts))


def bags_from(phases: Iterable[Row], sources: Sources) -> dict[str, Phase]:
    """Those that have been driven whole, from the `phases` of a result."""
    stretches = {}
    for phase in phases:
        stretches[phase["phase"]] = phase
        stretches |= {f"{phase['phase']}.{bag['bag']}": bag for bag in phase.get("bags", ())}
    return {
        bag: joined(Phase(stretches[n]["distance_mi"], stretches[n]["dc_wh"]) for n in names)
        for bag, names in sources.items()
        if stretches.keys() >= set(names)
    }
