"""The table of methods, and the parameters of them all."""

from typing import Any

from evcell_sequences.gtr.driven.dyno import DynoMethod
from evcell_sequences.gtr.driven.on_the_move import TripMethod
from evcell_sequences.gtr.driven.params import DrivenParams
from evcell_sequences.gtr.method import Method
from evcell_sequences.gtr.params import MethodName
from evcell_sequences.gtr.port_method import PortMethod
from evcell_sequences.gtr.port_params import PortMethodParams

METHODS: dict[MethodName, type[Method[Any]]] = {
    "1a": TripMethod,
    "1b": TripMethod,
    "2": PortMethod,
    "dyno": DynoMethod,
}


class HdUbeParams(DrivenParams, PortMethodParams):
    """A method's own parameters are a subclass of `CampaignParams`, and a base of this class."""
