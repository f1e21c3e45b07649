"""Declarations with one mistake each, to show that the checks against the peer can fail."""

from enum import Enum
from typing import Annotated, NamedTuple

from evcell_drivers.iso15118.exi import Element, Integer, ListOf, Repeated, Text
from evcell_drivers.iso15118.messages import basic, common, dc, handshake


class Mutant(NamedTuple):
    original: type
    kind: type
    field: str  # as the XSD names it


def _mutant(original, field, *, order=(), required=(), **annotations):
    names = [name for name in original.fields if name not in order] + list(order)
    fields = {name: (original.fields | annotations)[name] for name in names}
    defaults = {
        name: getattr(original, name)
        for name in names
        if name not in {*original.required, *required}
    }
    kind = type(original.__name__, (Element,), {"__annotations__": fields} | defaults)
    return Mutant(original, kind, field)


# These change the bytes.
ON_THE_WIRE = {
    "order": _mutant(
        dc.DcPreChargeReq, "EVPresentVoltage", order=("ev_target_voltage", "ev_present_voltage")
    ),
    "occurrence": _mutant(
        common.SessionStopReq,
        "EVTerminationCode",
        required=("ev_termination_code",),
        ev_termination_code=basic.Name,
    ),
    "repeats": _mutant(
        handshake.SupportedAppProtocolReq,
        "AppProtocol",
        app_protocol=Annotated[tuple[handshake.AppProtocol, ...], Repeated(19)],
    ),
    "list": _mutant(
        common.ServiceDiscoveryReq,
        "ServiceID",
        supported_service_ids=Annotated[tuple[basic.UnsignedShort, ...], ListOf(15)] | None,
    ),
    "type": _mutant(common.ServiceDetailReq, "ServiceID", service_id=basic.UnsignedByte),
    "range": _mutant(
        common.ScheduleExchangeReq,
        "MaximumSupportingPoints",
        maximum_supporting_points=Annotated[int, Integer(11, 1024)],
    ),
    "enumeration": _mutant(
        dc.DcCableCheckRes,
        "EVSEProcessing",
        evse_processing=Enum(
            "Processing", "ONGOING FINISHED ONGOING_WAITING_FOR_CUSTOMER_INTERACTION"
        ),
    ),
    "choice": _mutant(
        common.AuthorizationSetupRes,
        "EIM_ASResAuthorizationMode",
        mode=common.PncAsResAuthorizationMode | common.EimAsResAuthorizationMode,
    ),
    "substitution group": _mutant(
        dc.DcChargeLoopReq,
        "DC_ChargeLoopReq",
        mode=dc.BptDynamicDcClReqControlMode
        | dc.BptScheduledDcClReqControlMode
        | dc.DynamicDcClReqControlMode
        | dc.ScheduledDcClReqControlMode,
    ),
}

ALL = ON_THE_WIRE | {
    "length": _mutant(common.SessionSetupReq, "EVCCID", evcc_id=Annotated[str, Text(254)]),
}
