"""Finding, comparing and plotting stored runs. Every call blocks, and none changes the store."""

from evcell.history.comparison import compare
from evcell.history.envelopes import envelope
from evcell.history.summaries import Query, search
from evcell.history.units import unit_of

__all__ = ["Query", "compare", "envelope", "search", "unit_of"]
