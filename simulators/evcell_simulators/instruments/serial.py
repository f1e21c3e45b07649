"""What the simulated instruments that talk unasked on a serial line have in common."""

from abc import ABC, abstractmethod
from typing import ClassVar

from evcell_simulators.instruments.base import Instrument


class SerialInstrument(Instrument, ABC):
    period_s: ClassVar[float]

    @abstractmethod
    def receive(self, data: bytes) -> bytes:
        """Take bytes, split or joined anywhere, and give the reply, if any."""

    @abstractmethod
    def tick(self) -> bytes:
        """Called once in each period. Give what is sent unasked."""
