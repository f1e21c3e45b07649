"""The charger's objections to a request's content, and its words for what a vehicle offered."""

from collections.abc import Iterable
from dataclasses import dataclass

from evcell_drivers.inputs import quoted
from evcell_drivers.iso15118.exi import Element
from evcell_drivers.iso15118.messages import common, dc, handshake, schedules
from evcell_drivers.iso15118.messages.basic import ResponseCode
from evcell_drivers.iso15118.terms import Terms
from evcell_drivers.roles import Flow, Reason

_SERVICE_NAMES = {
    1: "AC",
    2: "DC",
    3: "WPT",
    4: "DC_ACDP",
    5: "AC_BPT",
    6: "DC_BPT",
    7: "DC_ACDP_BPT",
}
_PROTOCOL_NAMES = {
    "urn:din:70121:2012:MsgDef": "DIN 70121",
    "urn:iso:15118:2:2010:MsgDef": "ISO 15118-2",
    "urn:iso:15118:2:2013:MsgDef": "ISO 15118-2",
    "urn:iso:std:iso:15118:-20:AC": "ISO 15118-20 AC",
    handshake.DC_NAMESPACE: "ISO 15118-20 DC",
}
_BPT_LOOP_MODES = dc.BptDynamicDcClReqControlMode, dc.BptScheduledDcClReqControlMode
_NO_TARGET_A = 1.0
_SCHEDULED_MODE_IS_OFF = "scheduled mode, which scheduled_mode = false turns off"


@dataclass(frozen=True)
class Refusal:
    """What the vehicle and the operator are told."""

    response_code: ResponseCode
    reason: Reason


def protocol_error(response_code: ResponseCode, message: str) -> Refusal:
    return Refusal(response_code, Reason("protocol-error", message))


def _mismatch(response_code: ResponseCode, message: str) -> Refusal:
    return Refusal(response_code, Reason("handshake-failed", message))


def shared_protocol(request: handshake.SupportedAppProtocolReq) -> handshake.AppProtocol | None:
    shared = (
        protocol
        for protocol in request.app_protocol
        if (protocol.protocol_namespace, protocol.version_number_major)
        == (handshake.DC_NAMESPACE, 1)
    )
    return min(shared, key=lambda protocol: protocol.priority, default=None)


def objection_to(request: Element, terms: Terms, *, transferring: bool) -> Refusal | None:
    """Why the exchange cannot go on from `request`."""
    match request:
        case dc.DcChargeLoopReq():
            return _objection_in_loop(request, terms, transferring)
        case handshake.SupportedAppProtocolReq() if shared_protocol(request) is None:
            return _mismatch(
                ResponseCode.FAILED,
                "The vehicle does not speak ISO 15118-20 DC, version 1. "
                f"It offered {protocols_in(request)}.",
            )
        case common.AuthorizationReq(selected_authorization_service=common.Authorization.PNC):
            return _mismatch(
                ResponseCode.FAILED, "The vehicle selected Plug & Charge, but only EIM was offered."
            )
        case dc.DcChargeParameterDiscoveryReq(mode=mode) if (
            terms.flow is Flow.DISCHARGE and not isinstance(mode, dc.BptDcCpdReqEnergyTransferMode)
        ):
            return _mismatch(
                ResponseCode.FAILED_WRONG_CHARGE_PARAMETER,
                "The vehicle selected DC_BPT, but gave limits for charging only.",
            )
        case common.ScheduleExchangeReq(mode=schedules.ScheduledSeReqControlMode()) if (
            not terms.scheduled_mode
        ):
            message = f"The vehicle asked for {_SCHEDULED_MODE_IS_OFF}."
            return _mismatch(ResponseCode.FAILED, message)
        case _:
            return _objection_to_service(request, terms)


def _objection_in_loop(
    request: dc.DcChargeLoopReq, terms: Terms, transferring: bool
) -> Refusal | None:
    mode = request.mode
    if terms.flow is Flow.DISCHARGE and not isinstance(mode, _BPT_LOOP_MODES):
        message = f"The vehicle agreed to DC_BPT, but sent {type(mode).__name__}."
        return protocol_error(ResponseCode.FAILED, message)
    if not isinstance(mode, dc.ScheduledDcClReqControlMode):
        return None
    if not terms.scheduled_mode:
        return protocol_error(ResponseCode.FAILED, f"The vehicle used {_SCHEDULED_MODE_IS_OFF}.")
    charging_a = float(mode.ev_target_current)
    # Later, such a target counts as zero: one odd message must not cost a test.
    if transferring or charging_a * terms.flow < _NO_TARGET_A:
        return None
    asked = "to be charged" if charging_a > 0 else "to be discharged"
    return _mismatch(
        ResponseCode.FAILED,
        f"In scheduled mode, the vehicle asked {asked} at {abs(charging_a):g} A, but this is a "
        f"{terms.flow.name.lower()}. With scheduled_mode = false it may take dynamic mode instead.",
    )


def _objection_to_service(request: Element, terms: Terms) -> Refusal | None:
    match request:
        case common.ServiceDiscoveryReq(supported_service_ids=tuple(services)):
            return _unless_offered(terms, ResponseCode.FAILED, "offered", *services)
        case common.ServiceDetailReq(service_id=service):
            code = ResponseCode.FAILED_SERVICE_ID_INVALID
            return _unless_offered(terms, code, "asked for", service)
        case common.ServiceSelectionReq(selected_energy_transfer_service=selected):
            code = ResponseCode.FAILED_SERVICE_SELECTION_INVALID
            if refusal := _unless_offered(terms, code, "selected", selected.service_id):
                return refusal
            if selected.parameter_set_id not in terms.parameter_sets:
                return _mismatch(
                    code,
                    f"The vehicle selected parameter set {selected.parameter_set_id}, "
                    f"but was offered only {_modes(terms)}.",
                )
    return None


def _unless_offered(terms: Terms, code: ResponseCode, verb: str, *services: int) -> Refusal | None:
    if any(service in terms.services for service in services):
        return None
    return _mismatch(
        code,
        f"The vehicle {verb} {_services(services, ', ')}, "
        f"but a {terms.flow.name.lower()} needs {_services(terms.services, ' or ')}.",
    )


def declined(terms: Terms, protocols: str) -> str:
    """For a vehicle that left on seeing our services, which need not have named its own."""
    return (
        f"The vehicle left without selecting a service, so it seems not to support "
        f"{_services(terms.services, ' or ')} with {_modes(terms)}. It offered {protocols}."
    )


def parting_words(request: common.SessionStopReq) -> str:
    given = filter(None, (request.ev_termination_code, request.ev_termination_explanation))
    return ", ".join(map(repr, given))


def protocols_in(request: handshake.SupportedAppProtocolReq) -> str:
    return ", ".join(map(_protocol_name, request.app_protocol))


def _protocol_name(protocol: handshake.AppProtocol) -> str:
    namespace = protocol.protocol_namespace
    name = f"{quoted(namespace)} {protocol.version_number_major}.{protocol.version_number_minor}"
    return f"{_PROTOCOL_NAMES[namespace]} ({name})" if namespace in _PROTOCOL_NAMES else name


def _services(services: Iterable[int], separator: str) -> str:
    return separator.join(_SERVICE_NAMES.get(service, f"service {service}") for service in services)


def _modes(terms: Terms) -> str:
    return " or ".join(f"{each.name.lower()} mode (set {each})" for each in terms.parameter_sets)
