"""The content of the charger's responses. A refusal carries the same fields as a grant."""

from dataclasses import dataclass
from typing import Literal, TypedDict

from evcell_drivers.iso15118.exi import Element, Rational
from evcell_drivers.iso15118.messages import common, dc, handshake, schedules
from evcell_drivers.iso15118.messages.basic import (
    EvseNotification,
    EvseStatus,
    Header,
    Processing,
    ResponseCode,
)
from evcell_drivers.iso15118.requests import PARAMETER_SET_ID, shared_protocol
from evcell_drivers.roles import Ratings

_ZERO = Rational(0, 0)
_TERMINATE = EvseStatus(notification_max_delay=0, evse_notification=EvseNotification.TERMINATE)
_DC_BPT = common.Service(service_id=common.DC_BPT_SERVICE, free_service=True)
_DC_BPT_PARAMETERS = common.ParameterSet(
    parameter_set_id=PARAMETER_SET_ID,
    parameter=(
        common.Parameter(name="Connector", value=2),  # extended, as in CCS
        common.Parameter(name="ControlMode", value=common.DYNAMIC_CONTROL_MODE),
        common.Parameter(name="MobilityNeedsMode", value=1),  # given by the vehicle
        common.Parameter(name="Pricing", value=0),  # none
        common.Parameter(name="BPTChannel", value=1),  # one channel for both directions
        common.Parameter(name="GeneratorMode", value=1),  # grid following
    ),
)


@dataclass(frozen=True)
class Terms:
    """What stays the same through one exchange."""

    offer: Ratings
    evse_id: str
    session_id: bytes
    epoch_s: float  # the Unix time at which the exchange's clock read zero
    charge_loop_timeout_s: float
    discharge_limit_sign: Literal["positive", "negative"]


class _Opening(TypedDict):
    header: Header
    response_code: ResponseCode


class _Limits(TypedDict):
    evse_maximum_charge_power: Rational
    evse_minimum_charge_power: Rational
    evse_maximum_charge_current: Rational
    evse_maximum_voltage: Rational
    evse_minimum_voltage: Rational
    evse_maximum_discharge_power: Rational
    evse_minimum_discharge_power: Rational
    evse_maximum_discharge_current: Rational


class Responder:
    """Knows what the cell has said so far, and words it for the vehicle."""

    def __init__(self, terms: Terms) -> None:
        self.voltage_v = 0.0
        self.current_a = 0.0  # discharge is positive here, and negative on the wire
        self.cable_checked = False
        self.stop_requested = False
        self._terms = terms
        offer, sign = terms.offer, -1 if terms.discharge_limit_sign == "negative" else 1
        # With nothing offered for charging, no vehicle can take a discharge for one.
        self._limits = _Limits(
            evse_maximum_charge_power=_ZERO,
            evse_minimum_charge_power=_ZERO,
            evse_maximum_charge_current=_ZERO,
            evse_maximum_voltage=Rational.of(offer.voltage_v),
            evse_minimum_voltage=_ZERO,
            evse_maximum_discharge_power=Rational.of(sign * offer.power_w),
            evse_minimum_discharge_power=_ZERO,
            evse_maximum_discharge_current=Rational.of(sign * offer.current_a),
        )
        self._loop_limits = dc.BptDynamicDcClResControlMode(**self._limits)

    def respond(self, request: Element, code: ResponseCode, now_s: float) -> Element | None:
        """None if `request` is itself a response."""
        if isinstance(request, handshake.SupportedAppProtocolReq):
            return _negotiate(request, code)
        time_stamp = int(self._terms.epoch_s + now_s)
        header = Header(session_id=self._terms.session_id, time_stamp=time_stamp)
        opening = _Opening(header=header, response_code=code)
        return self._in_transfer(request, opening) or self._in_set_up(request, opening)

    def _in_set_up(self, request: Element, opening: _Opening) -> Element | None:
        match request:
            case common.SessionSetupReq():
                return common.SessionSetupRes(**opening, evse_id=self._terms.evse_id)
            case common.AuthorizationSetupReq():
                return common.AuthorizationSetupRes(
                    **opening,
                    authorization_services=(common.Authorization.EIM,),
                    certificate_installation_service=False,
                    mode=common.EimAsResAuthorizationMode(),
                )
            case common.AuthorizationReq():
                return common.AuthorizationRes(**opening, evse_processing=Processing.FINISHED)
            case common.ServiceDiscoveryReq():
                return common.ServiceDiscoveryRes(
                    **opening,
                    service_renegotiation_supported=False,
                    energy_transfer_service_list=(_DC_BPT,),
                )
            case common.ServiceDetailReq(service_id=service_id):
                return common.ServiceDetailRes(
                    **opening, service_id=service_id, service_parameter_list=(_DC_BPT_PARAMETERS,)
                )
            case common.ServiceSelectionReq():
                return common.ServiceSelectionRes(**opening)
            case dc.DcChargeParameterDiscoveryReq():
                limits = dc.BptDcCpdResEnergyTransferMode(
                    **self._limits,
                    evse_minimum_charge_current=_ZERO,
                    evse_minimum_discharge_current=_ZERO,
                )
                return dc.DcChargeParameterDiscoveryRes(**opening, mode=limits)
            case common.ScheduleExchangeReq():
                return common.ScheduleExchangeRes(
                    **opening,
                    evse_processing=Processing.FINISHED,
                    mode=schedules.DynamicSeResControlMode(),
                )
            case _:
                return None

    def _in_transfer(self, request: Element, opening: _Opening) -> Element | None:
        offer, voltage = self._terms.offer, Rational.of(self.voltage_v)
        match request:
            case dc.DcChargeLoopReq():
                return dc.DcChargeLoopRes(
                    **opening,
                    evse_status=_TERMINATE if self.stop_requested else None,
                    evse_present_current=Rational.of(-self.current_a),
                    evse_present_voltage=voltage,
                    evse_power_limit_achieved=self.voltage_v * self.current_a >= offer.power_w,
                    evse_current_limit_achieved=self.current_a >= offer.current_a,
                    evse_voltage_limit_achieved=self.voltage_v >= offer.voltage_v,
                    mode=self._loop_limits,
                )
            case dc.DcCableCheckReq():
                passed = self.cable_checked and not opening["response_code"].failed
                processing = Processing.FINISHED if passed else Processing.ONGOING
                return dc.DcCableCheckRes(**opening, evse_processing=processing)
            case dc.DcPreChargeReq():
                return dc.DcPreChargeRes(**opening, evse_present_voltage=voltage)
            case common.PowerDeliveryReq():
                return common.PowerDeliveryRes(**opening)
            case dc.DcWeldingDetectionReq():
                return dc.DcWeldingDetectionRes(**opening, evse_present_voltage=voltage)
            case common.SessionStopReq():
                return common.SessionStopRes(**opening)
            case _:
                return None


def _negotiate(
    request: handshake.SupportedAppProtocolReq, code: ResponseCode
) -> handshake.SupportedAppProtocolRes:
    protocol = shared_protocol(request)
    if protocol is None or code.failed:
        return handshake.SupportedAppProtocolRes(
            response_code=handshake.Negotiation.FAILED_NO_NEGOTIATION
        )
    outcome = (
        handshake.Negotiation.OK_SUCCESSFUL_NEGOTIATION
        if protocol.version_number_minor == 0
        else handshake.Negotiation.OK_SUCCESSFUL_NEGOTIATION_WITH_MINOR_DEVIATION
    )
    return handshake.SupportedAppProtocolRes(response_code=outcome, schema_id=protocol.schema_id)
