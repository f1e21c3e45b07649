"""The content of the charger's responses. A refusal carries the same fields as a grant."""

from typing import TypedDict

from evcell_drivers.iso15118.exi import Element, Rational
from evcell_drivers.iso15118.messages import common, dc, handshake
from evcell_drivers.iso15118.messages.basic import (
    EvseNotification,
    EvseStatus,
    Header,
    Processing,
    ResponseCode,
)
from evcell_drivers.iso15118.offer import Offer
from evcell_drivers.iso15118.requests import shared_protocol
from evcell_drivers.iso15118.terms import Terms

_TERMINATE = EvseStatus(notification_max_delay=0, evse_notification=EvseNotification.TERMINATE)


class _Opening(TypedDict):
    header: Header
    response_code: ResponseCode


class Responder:
    """Knows what the cell has said so far, and words it for the vehicle."""

    def __init__(self, terms: Terms) -> None:
        self.voltage_v = 0.0
        self.current_a = 0.0  # discharge is positive here, and negative on the wire
        self.cable_checked = False
        self.stop_requested = False
        self._terms = terms
        self._offer = Offer(terms)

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
                    energy_transfer_service_list=self._offer.services(),
                )
            case common.ServiceDetailReq(service_id=service_id):
                sets = self._offer.parameter_sets(service_id)
                return common.ServiceDetailRes(
                    **opening, service_id=service_id, service_parameter_list=sets
                )
            case common.ServiceSelectionReq():
                return common.ServiceSelectionRes(**opening)
            case dc.DcChargeParameterDiscoveryReq():
                limits = self._offer.limits(request)
                return dc.DcChargeParameterDiscoveryRes(**opening, mode=limits)
            case common.ScheduleExchangeReq():
                return common.ScheduleExchangeRes(
                    **opening,
                    evse_processing=Processing.FINISHED,
                    mode=self._offer.schedule(request, opening["header"].time_stamp),
                )
            case _:
                return None

    def _in_transfer(self, request: Element, opening: _Opening) -> Element | None:
        offer, voltage = self._terms.offer, Rational.of(self.voltage_v)
        match request:
            case dc.DcChargeLoopReq():
                current_a = abs(self.current_a)
                return dc.DcChargeLoopRes(
                    **opening,
                    evse_status=_TERMINATE if self.stop_requested else None,
                    evse_present_current=Rational.of(-self.current_a),
                    evse_present_voltage=voltage,
                    evse_power_limit_achieved=self.voltage_v * current_a >= offer.power_w,
                    evse_current_limit_achieved=current_a >= offer.current_a,
                    evse_voltage_limit_achieved=self.voltage_v >= offer.voltage_v,
                    mode=self._offer.loop_limits(request),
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
