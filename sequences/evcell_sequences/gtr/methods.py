"""The table of methods, and the parameters of them all."""

from typing import Any

from evcell_sequences.gtr.method import Method
from evcell_sequences.gtr.params import MethodName
from evcell_sequences.gtr.port_method import PortMethod
from evcell_sequences.gtr.port_params import PortMethodParams

METHODS: dict[MethodName, type[Method[Any]]] = {"2": PortMethod}


class HdUbeParams(PortMethodParams):
    """A method's own parameters are a subclass of `CampaignParams`, and a base of this class."""
