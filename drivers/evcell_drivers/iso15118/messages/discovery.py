"""The two messages of the SECC discovery protocol (SDP), which are plain bytes and not EXI."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv6Address
from typing import ClassVar, Self

from evcell_drivers.iso15118.exi import DecodeError


class Security(IntEnum):
    TLS = 0x00
    NONE = 0x10


class Transport(IntEnum):
    TCP = 0x00
    UDP = 0x10


@dataclass(frozen=True)
class SdpRequest:
    payload_type: ClassVar[int] = 0x9000

    security: Security
    transport: Transport

    def encode(self) -> bytes:
        return bytes((self.security, self.transport))

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        try:
            security, transport = payload
            return cls(Security(security), Transport(transport))
        except ValueError:
            raise DecodeError(f"{payload[:8].hex(' ')} is not an SDP request") from None


@dataclass(frozen=True)
class SdpResponse:
    payload_type: ClassVar[int] = 0x9001
    _LAYOUT: ClassVar[struct.Struct] = struct.Struct(">16sHBB")

    address: IPv6Address
    port: int
    security: Security
    transport: Transport

    def encode(self) -> bytes:
        return self._LAYOUT.pack(self.address.packed, self.port, self.security, self.transport)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        try:
            address, port, security, transport = cls._LAYOUT.unpack(payload)
            return cls(IPv6Address(address), port, Security(security), Transport(transport))
        except (struct.error, ValueError):
            raise DecodeError(f"{payload[:24].hex(' ')} is not an SDP response") from None
