"""The charger's side of SLAC (ISO 15118-3), which pairs its powerline modem with the vehicle's.

`messages`, `modem` and `matching` do no I/O. `driver` gives them a `port` and a clock.
"""

from evcell_drivers.iso15118.slac.driver import Slac
from evcell_drivers.iso15118.slac.settings import SlacSettings

__all__ = ["Slac", "SlacSettings"]
