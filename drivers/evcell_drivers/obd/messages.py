"""What can be asked of a control unit, and what its replies mean."""

from dataclasses import dataclass
from enum import IntEnum

HIGHEST_11_BIT_ID = 0x7FF

_POSITIVE = 0x40  # added to the service
_NEGATIVE = 0x7F
_RESPONSE_PENDING = 0x78


class Service(IntEnum):
    """All that can be sent. Each only reads: 04 and 14, which erase, must never be added."""

    CURRENT_DATA = 0x01
    STORED_CODES = 0x03
    PENDING_CODES = 0x07
    DATA_BY_IDENTIFIER = 0x22


@dataclass(frozen=True)
class Unit:
    """A control unit, by its CAN identifiers."""

    request_id: int
    response_id: int

    @property
    def extended(self) -> bool:
        return self.request_id > HIGHEST_11_BIT_ID


@dataclass(frozen=True)
class Request:
    unit: Unit
    service: Service
    identifier: bytes = b""

    @property
    def payload(self) -> bytes:
        return bytes([Service(self.service)]) + self.identifier  # any other number raises

    @property
    def echo(self) -> bytes:
        """How a positive reply begins."""
        return bytes([self.service + _POSITIVE]) + self.identifier

    @property
    def refusal(self) -> bytes:
        """How a negative reply begins. It does not name the identifier."""
        return bytes([_NEGATIVE, self.service])

    @property
    def plea_for_time(self) -> bytes:
        return self.refusal + bytes([_RESPONSE_PENDING])


def decode_codes(data: bytes) -> set[str] | None:
    """A count, then two bytes a code. None if codes are missing."""
    if not data or len(data) < 1 + 2 * data[0]:
        return None
    words = (int.from_bytes(data[at : at + 2]) for at in range(1, len(data) - 1, 2))
    return {f"{'PCBU'[word >> 14]}{word & 0x3FFF:04X}" for word in words if word}
