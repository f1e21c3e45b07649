"""What a request says about the vehicle, by the role's names for its quantities."""

from collections.abc import Mapping

from evcell_drivers.iso15118.exi import Element
from evcell_drivers.iso15118.messages import dc
from evcell_drivers.iso15118.messages.basic import Processing

# Each control mode has some of these, and in scheduled mode they are all optional.
_LIMITS = {
    "min_voltage_v": "ev_minimum_voltage",
    "max_voltage_v": "ev_maximum_voltage",
    "charge_limit_w": "ev_maximum_charge_power",
    "charge_limit_a": "ev_maximum_charge_current",
    "discharge_limit_w": "ev_maximum_discharge_power",
    "discharge_limit_a": "ev_maximum_discharge_current",
}


def figures_in(request: Element, known: Mapping[str, float]) -> dict[str, float]:
    match request:
        case dc.DcChargeLoopReq():
            return _in_loop(request)
        case dc.DcChargeParameterDiscoveryReq(mode=mode):
            return _limits(mode) | {"limit_is_live": 0.0}
        case dc.DcPreChargeReq():
            figures = {"voltage_v": float(request.ev_present_voltage)}
            # Once it has finished, its contactors are closed, and a new target must not be met.
            if request.ev_processing is not Processing.FINISHED or "target_voltage_v" not in known:
                figures["target_voltage_v"] = float(request.ev_target_voltage)
            return figures
        case _:
            return {}


def _in_loop(request: dc.DcChargeLoopReq) -> dict[str, float]:
    mode, display = request.mode, request.display_parameters
    figures = _limits(mode) | {"voltage_v": float(request.ev_present_voltage)}
    if display is not None and display.present_soc is not None:
        figures["soc_percent"] = float(display.present_soc)
    if display is not None and display.charging_complete is not None:
        figures["charging_complete"] = float(display.charging_complete)
    if "discharge_limit_w" in figures or "discharge_limit_a" in figures:
        figures["limit_is_live"] = 1.0
    if isinstance(mode, dc.ScheduledDcClReqControlMode):
        figures["charge_target_v"] = float(mode.ev_target_voltage)
        figures["target_current_a"] = 0.0 - float(mode.ev_target_current)
    return figures


def _limits(mode: object) -> dict[str, float]:
    given = {quantity: getattr(mode, name, None) for quantity, name in _LIMITS.items()}
    # Vehicles differ on the sign of a limit.
    limits = {quantity: abs(float(limit)) for quantity, limit in given.items() if limit is not None}
    if limits.get("max_voltage_v") == 0:  # which can only mean that it has none to give
        del limits["max_voltage_v"]
    return limits
