"""The table of methods, and the parameters of them all."""

from typing import Any

from evcell_sequences.gtr.method import Method
from evcell_sequences.gtr.params import CampaignParams, MethodName

METHODS: dict[MethodName, type[Method[Any]]] = {}


class HdUbeParams(CampaignParams):
    """A method's own parameters are a subclass of `CampaignParams`, and a base of this class."""
