"""What a request says about the vehicle, by the role's names for its quantities."""

from evcell_drivers.iso15118.exi import Element
from evcell_drivers.iso15118.messages import dc

# Each control mode has some of these, and in scheduled mode they are all optional.
_LIMITS = {
    "min_voltage_v": "ev_minimum_voltage",
    "max_voltage_v": "ev_maximum_voltage",
    "charge_limit_w": "ev_maximum_charge_power",
    "charge_limit_a": "ev_maximum_charge_current",
    "discharge_limit_w": "ev_maximum_discharge_power",
    "discharge_limit_a": "ev_maximum_discharge_current",
}


def figures_in(request: Element) -> dict[str, float]:
    match request:
        case dc.DcChargeLoopReq():
            return _in_loop(request)
        case dc.DcChargeParameterDiscoveryReq(mode=mode):
            return _limits(mode)
        case dc.DcPreChargeReq():
            return {
                "voltage_v": float(request.ev_present_voltage),
                "target_voltage_v": float(request.ev_target_voltage),
            }
        case _:
            return {}


def _in_loop(request: dc.DcChargeLoopReq) -> dict[str, float]:
    mode, display = request.mode, request.display_parameters
    figures = _limits(mode) | {"voltage_v": float(request.ev_present_voltage)}
    if display is not None and display.present_soc is not None:
        figures["soc_percent"] = float(display.present_soc)
    if isinstance(mode, dc.ScheduledDcClReqControlMode):
        figures["charge_target_v"] = float(mode.ev_target_voltage)
        figures["target_current_a"] = 0.0 - float(mode.ev_target_current)
    return figures


def _limits(mode: object) -> dict[str, float]:
    given = {quantity: getattr(mode, name, None) for quantity, name in _LIMITS.items()}
    # Vehicles differ on the sign of a limit.
    return {quantity: abs(float(limit)) for quantity, limit in given.items() if limit is not None}
