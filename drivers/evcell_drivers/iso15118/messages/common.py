"""The messages that every kind of energy transfer uses."""

from enum import Enum, auto
from typing import Annotated

from evcell_drivers.iso15118.exi import (
    ATTRIBUTE,
    Binary,
    Element,
    Integer,
    ListOf,
    Rational,
    Repeated,
    Schema,
    Unsupported,
)
from evcell_drivers.iso15118.messages.basic import (
    Description,
    EvseStatus,
    Identifier,
    Name,
    Processing,
    Request,
    Response,
    UnsignedShort,
)
from evcell_drivers.iso15118.messages.schedules import (
    DynamicSeReqControlMode,
    DynamicSeResControlMode,
    EvPowerProfile,
    ScheduledSeReqControlMode,
    ScheduledSeResControlMode,
)

DC_SERVICE = 2
DC_BPT_SERVICE = 6
DYNAMIC_CONTROL_MODE = 2  # as the value of a service's ControlMode parameter


class SessionSetupReq(Request):
    evcc_id: Identifier


class SessionSetupRes(Response):
    evse_id: Identifier


class Authorization(Enum):
    EIM = auto()
    PNC = auto()


class EimAsResAuthorizationMode(Element):
    pass


class PncAsResAuthorizationMode(Element):
    gen_challenge: Annotated[bytes, Binary(16, min_length=16)]
    supported_providers: Annotated[tuple[Name, ...], ListOf(128)] | None = None


class AuthorizationSetupReq(Request):
    pass


class AuthorizationSetupRes(Response):
    authorization_services: Annotated[tuple[Authorization, ...], Repeated(2)]
    certificate_installation_service: bool
    mode: EimAsResAuthorizationMode | PncAsResAuthorizationMode


class EimAReqAuthorizationMode(Element):
    pass


class PncAReqAuthorizationMode(Unsupported):
    pass


class AuthorizationReq(Request):
    selected_authorization_service: Authorization
    mode: EimAReqAuthorizationMode | PncAReqAuthorizationMode


class AuthorizationRes(Response):
    evse_processing: Processing


class Service(Element):
    service_id: UnsignedShort
    free_service: bool


class ServiceDiscoveryReq(Request):
    supported_service_ids: Annotated[tuple[UnsignedShort, ...], ListOf(16)] | None = None


class ServiceDiscoveryRes(Response):
    service_renegotiation_supported: bool
    energy_transfer_service_list: Annotated[tuple[Service, ...], ListOf(8)]
    vas_list: Annotated[tuple[Service, ...], ListOf(8)] | None = None


class ByteValue(int):
    """A parameter that is sent as a byteValue. A plain int is sent as an intValue."""


class ShortValue(int):
    """A parameter that is sent as a shortValue."""


class Parameter(Element):
    name: Annotated[Name, ATTRIBUTE]
    value: (
        bool
        | Annotated[ByteValue, Integer(-(2**7), 2**7 - 1, ByteValue)]
        | Annotated[ShortValue, Integer(-(2**15), 2**15 - 1, ShortValue)]
        | Annotated[int, Integer(-(2**31), 2**31 - 1)]
        | Rational
        | Name
    )


class ParameterSet(Element):
    parameter_set_id: UnsignedShort
    parameter: Annotated[tuple[Parameter, ...], Repeated(32)]


class ServiceDetailReq(Request):
    service_id: UnsignedShort


class ServiceDetailRes(Response):
    service_id: UnsignedShort
    service_parameter_list: Annotated[tuple[ParameterSet, ...], ListOf(32)]


class SelectedService(Element):
    service_id: UnsignedShort
    parameter_set_id: UnsignedShort


class ServiceSelectionReq(Request):
    selected_energy_transfer_service: SelectedService
    selected_vas_list: Annotated[tuple[SelectedService, ...], ListOf(16)] | None = None


class ServiceSelectionRes(Response):
    pass


class ScheduleExchangeReq(Request):
    maximum_supporting_points: Annotated[int, Integer(12, 1024)]
    mode: DynamicSeReqControlMode | ScheduledSeReqControlMode


class ScheduleExchangeRes(Response):
    evse_processing: Processing
    go_to_pause: bool | None = None
    mode: DynamicSeResControlMode | ScheduledSeResControlMode


class ChargeProgress(Enum):
    START = auto()
    STOP = auto()
    STANDBY = auto()
    SCHEDULE_RENEGOTIATION = auto()


class Channel(Enum):
    CHARGE = auto()
    DISCHARGE = auto()


class PowerDeliveryReq(Request):
    ev_processing: Processing
    charge_progress: ChargeProgress
    ev_power_profile: EvPowerProfile | None = None
    bpt_channel_selection: Channel | None = None


class PowerDeliveryRes(Response):
    evse_status: EvseStatus | None = None


class ChargingSession(Enum):
    PAUSE = auto()
    TERMINATE = auto()
    SERVICE_RENEGOTIATION = auto()


class SessionStopReq(Request):
    charging_session: ChargingSession
    ev_termination_code: Name | None = None
    ev_termination_explanation: Description | None = None


class SessionStopRes(Response):
    pass


SCHEMA = Schema(
    global_elements=54,
    roots={
        0: AuthorizationReq,
        1: AuthorizationRes,
        2: AuthorizationSetupReq,
        3: AuthorizationSetupRes,
        21: PowerDeliveryReq,
        22: PowerDeliveryRes,
        27: ScheduleExchangeReq,
        28: ScheduleExchangeRes,
        29: ServiceDetailReq,
        30: ServiceDetailRes,
        31: ServiceDiscoveryReq,
        32: ServiceDiscoveryRes,
        33: ServiceSelectionReq,
        34: ServiceSelectionRes,
        35: SessionSetupReq,
        36: SessionSetupRes,
        37: SessionStopReq,
        38: SessionStopRes,
    },
)
