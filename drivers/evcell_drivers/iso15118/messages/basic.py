"""What the messages have in common: simple types, the header and the response codes."""

from enum import Enum, auto
from typing import Annotated

from evcell_drivers.iso15118.exi import Binary, Element, Integer, Text, Unsupported

SESSION_ID_BYTES = 8

UnsignedByte = Annotated[int, Integer(0, 2**8 - 1)]
UnsignedShort = Annotated[int, Integer(0, 2**16 - 1)]
UnsignedInt = Annotated[int, Integer(0, 2**32 - 1)]
UnsignedLong = Annotated[int, Integer(0, 2**64 - 1)]
NumericId = Annotated[int, Integer(1, 2**32 - 1)]
Percent = Annotated[int, Integer(0, 100)]
Name = Annotated[str, Text(80)]
Description = Annotated[str, Text(160)]
Identifier = Annotated[str, Text(255)]


class ResponseCode(Enum):
    OK = auto()
    OK_CERTIFICATE_EXPIRES_SOON = auto()
    OK_NEW_SESSION_ESTABLISHED = auto()
    OK_OLD_SESSION_JOINED = auto()
    OK_POWER_TOLERANCE_CONFIRMED = auto()
    WARNING_AUTHORIZATION_SELECTION_INVALID = auto()
    WARNING_CERTIFICATE_EXPIRED = auto()
    WARNING_CERTIFICATE_NOT_YET_VALID = auto()
    WARNING_CERTIFICATE_REVOKED = auto()
    WARNING_CERTIFICATE_VALIDATION_ERROR = auto()
    WARNING_CHALLENGE_INVALID = auto()
    WARNING_EIM_AUTHORIZATION_FAILURE = auto()
    WARNING_EMSP_UNKNOWN = auto()
    WARNING_EV_POWER_PROFILE_VIOLATION = auto()
    WARNING_GENERAL_PNC_AUTHORIZATION_ERROR = auto()
    WARNING_NO_CERTIFICATE_AVAILABLE = auto()
    WARNING_NO_CONTRACT_MATCHING_PCID_FOUND = auto()
    WARNING_POWER_TOLERANCE_NOT_CONFIRMED = auto()
    WARNING_SCHEDULE_RENEGOTIATION_FAILED = auto()
    WARNING_STANDBY_NOT_ALLOWED = auto()
    WARNING_WPT = auto()
    FAILED = auto()
    FAILED_ASSOCIATION_ERROR = auto()
    FAILED_CONTACTOR_ERROR = auto()
    FAILED_EV_POWER_PROFILE_INVALID = auto()
    FAILED_EV_POWER_PROFILE_VIOLATION = auto()
    FAILED_METERING_SIGNATURE_NOT_VALID = auto()
    FAILED_NO_ENERGY_TRANSFER_SERVICE_SELECTED = auto()
    FAILED_NO_SERVICE_RENEGOTIATION_SUPPORTED = auto()
    FAILED_PAUSE_NOT_ALLOWED = auto()
    FAILED_POWER_DELIVERY_NOT_APPLIED = auto()
    FAILED_POWER_TOLERANCE_NOT_CONFIRMED = auto()
    FAILED_SCHEDULE_RENEGOTIATION = auto()
    FAILED_SCHEDULE_SELECTION_INVALID = auto()
    FAILED_SEQUENCE_ERROR = auto()
    FAILED_SERVICE_ID_INVALID = auto()
    FAILED_SERVICE_SELECTION_INVALID = auto()
    FAILED_SIGNATURE_ERROR = auto()
    FAILED_UNKNOWN_SESSION = auto()
    FAILED_WRONG_CHARGE_PARAMETER = auto()

    @property
    def failed(self) -> bool:
        return self.name.startswith("FAILED")


class Processing(Enum):
    FINISHED = auto()
    ONGOING = auto()
    ONGOING_WAITING_FOR_CUSTOMER_INTERACTION = auto()


class EvseNotification(Enum):
    PAUSE = auto()
    EXIT_STANDBY = auto()
    TERMINATE = auto()
    SCHEDULE_RENEGOTIATION = auto()
    SERVICE_RENEGOTIATION = auto()
    METERING_CONFIRMATION = auto()


class EvseStatus(Element):
    notification_max_delay: UnsignedShort
    evse_notification: EvseNotification


class Signature(Unsupported):
    """An XML signature, which only Plug & Charge and signed meter readings need."""


class Header(Element):
    session_id: Annotated[bytes, Binary(SESSION_ID_BYTES, min_length=SESSION_ID_BYTES)]
    time_stamp: UnsignedLong
    signature: Signature | None = None


class Request(Element):
    header: Header


class Response(Element):
    header: Header
    response_code: ResponseCode
