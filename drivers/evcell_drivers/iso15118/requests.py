"""What the charger makes of a request's content: its objections, and the vehicle's figures."""

from dataclasses import dataclass

from evcell_drivers.iso15118.exi import Element
from evcell_drivers.iso15118.messages import common, dc, handshake, schedules
from evcell_drivers.iso15118.messages.basic import ResponseCode
from evcell_drivers.roles import Reason

PARAMETER_SET_ID = 1  # of the one set that we offer

_SERVICE_NAMES = {
    1: "AC",
    2: "DC",
    3: "WPT",
    4: "DC_ACDP",
    5: "AC_BPT",
    6: "DC_BPT",
    7: "DC_ACDP_BPT",
}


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


def objection_to(request: Element) -> Refusal | None:
    """Why a discharge in dynamic mode cannot go on from `request`."""
    match request:
        case dc.DcChargeLoopReq(mode=mode) if type(mode) is not dc.BptDynamicDcClReqControlMode:
            return protocol_error(
                ResponseCode.FAILED,
                f"The vehicle agreed to DC_BPT in dynamic mode, but sent {type(mode).__name__}.",
            )
        case handshake.SupportedAppProtocolReq() if shared_protocol(request) is None:
            offered = ", ".join(map(_protocol_name, request.app_protocol))
            return _mismatch(
                ResponseCode.FAILED,
                f"The vehicle does not speak ISO 15118-20 DC, version 1. It offered {offered}.",
            )
        case common.AuthorizationReq(selected_authorization_service=common.Authorization.PNC):
            return _mismatch(
                ResponseCode.FAILED, "The vehicle selected Plug & Charge, but only EIM was offered."
            )
        case dc.DcChargeParameterDiscoveryReq(mode=mode) if (
            type(mode) is not dc.BptDcCpdReqEnergyTransferMode
        ):
            return _mismatch(
                ResponseCode.FAILED_WRONG_CHARGE_PARAMETER,
                "The vehicle selected DC_BPT, but gave limits for charging only.",
            )
        case common.ScheduleExchangeReq(mode=schedules.ScheduledSeReqControlMode()):
            return _mismatch(
                ResponseCode.FAILED,
                "The vehicle asked for scheduled mode, but a discharge needs dynamic mode.",
            )
        case _:
            return _objection_to_service(request)


def _objection_to_service(request: Element) -> Refusal | None:
    match request:
        case common.ServiceDiscoveryReq(supported_service_ids=tuple(services)):
            return _unless_bpt(ResponseCode.FAILED, "offered", *services)
        case common.ServiceDetailReq(service_id=service):
            return _unless_bpt(ResponseCode.FAILED_SERVICE_ID_INVALID, "asked for", service)
        case common.ServiceSelectionReq(selected_energy_transfer_service=selected):
            code = ResponseCode.FAILED_SERVICE_SELECTION_INVALID
            if refusal := _unless_bpt(code, "selected", selected.service_id):
                return refusal
            if selected.parameter_set_id != PARAMETER_SET_ID:
                return _mismatch(
                    code,
                    f"The vehicle selected parameter set {selected.parameter_set_id}, "
                    f"but only set {PARAMETER_SET_ID}, dynamic mode, was offered.",
                )
    return None


def _unless_bpt(response_code: ResponseCode, verb: str, *services: int) -> Refusal | None:
    if common.DC_BPT_SERVICE in services:
        return None
    names = ", ".join(_SERVICE_NAMES.get(service, f"service {service}") for service in services)
    return _mismatch(response_code, f"The vehicle {verb} {names}, but a discharge needs DC_BPT.")


def _protocol_name(protocol: handshake.AppProtocol) -> str:
    version = f"{protocol.version_number_major}.{protocol.version_number_minor}"
    return f"{protocol.protocol_namespace!r} {version}"


def figures_in(request: Element) -> dict[str, float]:
    """What `request` says about the vehicle, by the role's names for its quantities."""
    match request:
        case dc.DcChargeLoopReq(mode=dc.BptDynamicDcClReqControlMode() as limits):
            figures = _limits(limits) | {"voltage_v": float(request.ev_present_voltage)}
            display = request.display_parameters
            if display is not None and display.present_soc is not None:
                figures["soc_percent"] = float(display.present_soc)
            return figures
        case dc.DcChargeParameterDiscoveryReq(mode=dc.BptDcCpdReqEnergyTransferMode() as limits):
            return _limits(limits)
        case dc.DcPreChargeReq():
            return {
                "voltage_v": float(request.ev_present_voltage),
                "target_voltage_v": float(request.ev_target_voltage),
            }
        case _:
            return {}


def _limits(
    limits: dc.BptDynamicDcClReqControlMode | dc.BptDcCpdReqEnergyTransferMode,
) -> dict[str, float]:
    # Vehicles differ on the sign of a discharge limit.
    return {
        "min_voltage_v": float(limits.ev_minimum_voltage),
        "max_voltage_v": float(limits.ev_maximum_voltage),
        "discharge_limit_w": abs(float(limits.ev_maximum_discharge_power)),
        "discharge_limit_a": abs(float(limits.ev_maximum_discharge_current)),
    }
