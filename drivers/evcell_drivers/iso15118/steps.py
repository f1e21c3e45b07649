"""The order of an exchange: what the vehicle may ask at each step, and for how long."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from evcell_drivers.iso15118.exi import Element
from evcell_drivers.iso15118.messages import common, dc, handshake
from evcell_drivers.iso15118.messages.basic import Processing
from evcell_drivers.roles import LinkStage


class Step(Enum):
    """Named after what the charger waits for."""

    PROTOCOL = auto()
    SESSION_SETUP = auto()
    AUTHORIZATION_SETUP = auto()
    AUTHORIZATION = auto()
    SERVICE_DISCOVERY = auto()
    SERVICE_DETAIL = auto()
    SERVICE_SELECTION = auto()
    CHARGE_PARAMETERS = auto()
    SCHEDULE = auto()
    FIRST_CABLE_CHECK = auto()
    CABLE_CHECK = auto()
    FIRST_PRE_CHARGE = auto()
    PRE_CHARGE = auto()
    START = auto()
    FIRST_LOOP = auto()
    LOOP = auto()
    WELDING_DETECTION = auto()
    NOTHING = auto()


@dataclass(frozen=True)
class Phase:
    """Steps that share a time limit."""

    name: str
    stage: LinkStage
    limit_s: float


# SLAC may wait 50 s for the vehicle's first word, and then takes 10 s more.
APPROACH = Phase("wait for the vehicle", LinkStage.WAITING, 70)
SET_UP = Phase("set-up", LinkStage.SETUP, 20)
CABLE_CHECK = Phase("cable check", LinkStage.CABLE_CHECK, 40)
PRE_CHARGE = Phase("pre-charge", LinkStage.PRE_CHARGE, 10)
START = Phase("start of power delivery", LinkStage.PRE_CHARGE, 60)
TRANSFER = Phase("charge loop", LinkStage.TRANSFER, math.inf)
STOPPING = Phase("stop", LinkStage.STOPPING, 60)
OVER = Phase("end", LinkStage.ENDED, math.inf)

# The steps that begin a phase. Any other continues the one before.
PHASES: Mapping[Step, Phase] = {
    Step.PROTOCOL: SET_UP,
    Step.CABLE_CHECK: CABLE_CHECK,
    Step.FIRST_PRE_CHARGE: CABLE_CHECK,
    Step.PRE_CHARGE: PRE_CHARGE,
    Step.START: START,
    Step.FIRST_LOOP: START,
    Step.LOOP: TRANSFER,
    Step.WELDING_DETECTION: STOPPING,
    Step.NOTHING: STOPPING,  # until SessionStop has been answered
}

# PowerDeliveryReq does several jobs, so the table knows it by its ChargeProgress.
_Ask = type[Element] | common.ChargeProgress
_START = common.ChargeProgress.START
_MAY_STOP: Mapping[_Ask, Step] = {common.ChargeProgress.STOP: Step.WELDING_DETECTION}

# Where each request leads once it is granted. What is not listed is out of order.
_TRANSITIONS: Mapping[Step, Mapping[_Ask, Step]] = {
    Step.PROTOCOL: {handshake.SupportedAppProtocolReq: Step.SESSION_SETUP},
    Step.SESSION_SETUP: {common.SessionSetupReq: Step.AUTHORIZATION_SETUP},
    Step.AUTHORIZATION_SETUP: {common.AuthorizationSetupReq: Step.AUTHORIZATION},
    Step.AUTHORIZATION: {common.AuthorizationReq: Step.SERVICE_DISCOVERY},
    Step.SERVICE_DISCOVERY: {common.ServiceDiscoveryReq: Step.SERVICE_DETAIL},
    Step.SERVICE_DETAIL: {common.ServiceDetailReq: Step.SERVICE_SELECTION},
    Step.SERVICE_SELECTION: {
        common.ServiceDetailReq: Step.SERVICE_SELECTION,
        common.ServiceSelectionReq: Step.CHARGE_PARAMETERS,
    },
    Step.CHARGE_PARAMETERS: {dc.DcChargeParameterDiscoveryReq: Step.SCHEDULE},
    Step.SCHEDULE: {common.ScheduleExchangeReq: Step.FIRST_CABLE_CHECK},
    Step.FIRST_CABLE_CHECK: {dc.DcCableCheckReq: Step.FIRST_PRE_CHARGE, **_MAY_STOP},
    Step.CABLE_CHECK: {dc.DcCableCheckReq: Step.FIRST_PRE_CHARGE, **_MAY_STOP},
    Step.FIRST_PRE_CHARGE: {dc.DcPreChargeReq: Step.PRE_CHARGE, **_MAY_STOP},
    # Some vehicles leave pre-charge without saying "Finished".
    Step.PRE_CHARGE: {dc.DcPreChargeReq: Step.PRE_CHARGE, _START: Step.FIRST_LOOP, **_MAY_STOP},
    Step.START: {_START: Step.FIRST_LOOP, **_MAY_STOP},
    Step.FIRST_LOOP: {dc.DcChargeLoopReq: Step.LOOP, **_MAY_STOP},
    Step.LOOP: {dc.DcChargeLoopReq: Step.LOOP, **_MAY_STOP},
    Step.WELDING_DETECTION: {dc.DcWeldingDetectionReq: Step.WELDING_DETECTION, **_MAY_STOP},
    Step.NOTHING: {},
}


def step_after(step: Step, request: Element, *, cable_checked: bool) -> Step | None:
    """Where `request` leads, or None if it is out of order."""
    ask = request.charge_progress if isinstance(request, common.PowerDeliveryReq) else type(request)
    granted = _TRANSITIONS[step].get(ask)
    match request, granted:
        case common.SessionStopReq(), _:
            return Step.NOTHING
        case dc.DcCableCheckReq(), Step.FIRST_PRE_CHARGE if not cable_checked:
            return Step.CABLE_CHECK
        case common.PowerDeliveryReq(ev_processing=processing), Step.FIRST_LOOP:
            return granted if processing is Processing.FINISHED else Step.START
        case _:
            return granted
