"""supportedAppProtocol: the two sides agree on a protocol before they speak it."""

from enum import Enum, auto
from typing import Annotated

from evcell_drivers.iso15118.exi import Element, Integer, Repeated, Schema, Text
from evcell_drivers.iso15118.messages.basic import UnsignedByte, UnsignedInt

DC_NAMESPACE = "urn:iso:std:iso:15118:-20:DC"


class Negotiation(Enum):
    OK_SUCCESSFUL_NEGOTIATION = auto()
    OK_SUCCESSFUL_NEGOTIATION_WITH_MINOR_DEVIATION = auto()
    FAILED_NO_NEGOTIATION = auto()


class AppProtocol(Element):
    protocol_namespace: Annotated[str, Text(100)]
    version_number_major: UnsignedInt
    version_number_minor: UnsignedInt
    schema_id: UnsignedByte
    priority: Annotated[int, Integer(1, 20)]


class SupportedAppProtocolReq(Element):
    app_protocol: Annotated[tuple[AppProtocol, ...], Repeated(20)]


class SupportedAppProtocolRes(Element):
    response_code: Negotiation
    schema_id: UnsignedByte | None = None


SCHEMA = Schema(global_elements=2, roots={0: SupportedAppProtocolReq, 1: SupportedAppProtocolRes})
