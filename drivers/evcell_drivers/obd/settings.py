"""The `[devices.obd]` table."""

from contextlib import suppress
from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from evcell_drivers.inputs import Model, quoted, unknown
from evcell_drivers.links import CanSettings
from evcell_drivers.obd.messages import HIGHEST_11_BIT_ID, Request, Service, Unit
from evcell_drivers.roles import CONTRACTS, Role

LONGEST_REPLY_BYTES = 512  # holds 255 trouble codes, the most that a unit can count

_ENGINE_UNIT_ID = 0x7E0
_BROADCAST_IDS = (0x7DF, 0x18DB33F1)
_PHYSICAL_29_BIT_PREFIX = 0x18DA  # then the target's address, and the sender's
_IDENTIFIER_BYTES = {Service.CURRENT_DATA: 1, Service.DATA_BY_IDENTIFIER: 2}

# SAE J1979
_STANDARD: dict[str, dict[str, Any]] = {
    "soc_percent": {"request": "01 5B", "scale": "100/255"},
    "engine_speed_rpm": {"request": "01 0C", "length": 2, "scale": "1/4"},
    "lv_voltage_v": {"request": "01 42", "length": 2, "scale": "1/1000"},
    "voltage_v": {"request": "01 9A", "byte": 2, "length": 2, "scale": "1/64"},
    "current_a": {"request": "01 9A", "byte": 4, "length": 2, "signed": True, "scale": "1/10"},
}
_USUAL = ("soc_percent", "engine_speed_rpm", "lv_voltage_v")

CanId = Annotated[int, Field(ge=0, le=0x1FFFFFFF, strict=True)]


class Address(Model):
    request_id: CanId = _ENGINE_UNIT_ID
    response_id: CanId | None = None

    @model_validator(mode="after")
    def _is_one_unit(self) -> Self:
        if self.request_id in _BROADCAST_IDS:
            raise ValueError(f"request_id 0x{self.request_id:X} is a broadcast; name one unit")
        unit = self.unit
        if unit.response_id == unit.request_id:
            raise ValueError("response_id must differ from request_id")
        if unit.extended != (unit.response_id > HIGHEST_11_BIT_ID):
            raise ValueError("request_id and response_id must both have 11 bits, or both 29")
        return self

    @property
    def unit(self) -> Unit:
        asked = self.request_id
        if self.response_id is not None:
            return Unit(asked, self.response_id)
        if asked + 8 <= HIGHEST_11_BIT_ID:
            return Unit(asked, asked + 8)
        if asked >> 16 == _PHYSICAL_29_BIT_PREFIX:
            return Unit(asked, asked & 0xFFFF0000 | (asked & 0xFF) << 8 | asked >> 8 & 0xFF)
        raise ValueError(f"response_id is required with request_id 0x{asked:X}")


class Signal(Address):
    """The quantity is a big-endian number in the reply × scale + offset."""

    request: str
    byte: int = Field(default=0, ge=0, le=LONGEST_REPLY_BYTES - 4)  # from the end of the echo
    length: int = Field(default=1, ge=1, le=4)
    signed: bool = False
    scale: float
    offset: float = 0.0
    invalid: tuple[int, ...] = ()  # raw values that mean "no reading"

    @field_validator("request")
    @classmethod
    def _only_reads(cls, text: str) -> str:
        with suppress(ValueError, IndexError, KeyError):
            payload = bytes.fromhex(text)
            if len(payload) == 1 + _IDENTIFIER_BYTES[Service(payload[0])]:
                return text
        raise ValueError(
            'should be service 01 and one byte, as in "01 5B", or service 22 and two, '
            f'as in "22 1F 5B", not {quoted(text)}'
        )

    @field_validator("scale", mode="before")
    @classmethod
    def _may_be_a_fraction(cls, scale: Any) -> Any:
        if not (isinstance(scale, str) and "/" in scale):
            return scale
        try:
            return float(Fraction(scale.replace(" ", "")))
        except (ValueError, ArithmeticError):
            raise ValueError(f'{quoted(scale)} is no fraction such as "100/255"') from None

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        span = 256**self.length
        for raw in self.invalid:
            if not (-span // 2 if self.signed else 0) <= raw < span:
                raise ValueError(f"invalid holds {raw}, which its length and sign cannot give")
        return self

    def to_request(self) -> Request:
        payload = bytes.fromhex(self.request)
        return Request(self.unit, Service(payload[0]), payload[1:])

    def decode(self, data: bytes) -> float | None:
        field = data[self.byte : self.byte + self.length]
        raw = int.from_bytes(field, signed=self.signed)
        if len(field) < self.length or raw in self.invalid or int.from_bytes(field) in self.invalid:
            return None
        return raw * self.scale + self.offset


class ObdSettings(CanSettings):
    standard: tuple[str, ...] = _USUAL
    signals: dict[str, Signal] = Field(default_factory=dict)
    trouble_code_units: list[Address] | None = Field(default=None, min_length=1, max_length=8)
    timeout_s: float = Field(default=0.1, ge=0.05, le=0.75)

    @field_validator("standard")
    @classmethod
    def _have_a_pid(cls, quantities: tuple[str, ...]) -> tuple[str, ...]:
        for quantity in quantities:
            if quantity not in _STANDARD:
                raise ValueError(unknown("standard quantity", quantity, _STANDARD))
        return quantities

    @field_validator("signals", mode="before")
    @classmethod
    def _standard_unless_a_request_is_given(cls, signals: Any) -> Any:
        if not isinstance(signals, dict):
            return signals
        known, filled = CONTRACTS[Role.OBD].optional, dict(signals)
        for quantity, table in signals.items():
            if quantity not in known:
                raise ValueError(unknown("obd quantity", quantity, known))
            if isinstance(table, dict) and "request" not in table:
                filled[quantity] = _STANDARD.get(quantity, {}) | table
        return filled

    @field_validator("trouble_code_units", mode="before")
    @classmethod
    def _request_id_alone(cls, units: Any) -> Any:
        if not isinstance(units, list):
            return units
        return [{"request_id": unit} if isinstance(unit, int) else unit for unit in units]

    def all_signals(self) -> dict[str, Signal]:
        return {
            quantity: Signal(**_STANDARD[quantity]) for quantity in self.standard
        } | self.signals

    def units_with_codes(self) -> list[Unit]:
        addresses = self.trouble_code_units or (Address(), *self.signals.values())
        return list({each.request_id: each.unit for each in addresses}.values())
