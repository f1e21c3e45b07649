"""Choosing a method and a level of automation, or saying why none will do."""

from dataclasses import dataclass, replace

from evcell_drivers.roles import Flow, LoadLevel, Ratings, Reason, Role
from evcell_sequences.phev.params import Automation, Method, PhevParams
from evcell_sequences.steps.port import PORT_ROLES
from evcell_sequences.steps.tap import TAP_ROLES
from evcell_sequences.units import S_PER_H

AIM_PERCENT = 0.3
REDUCED_SHARE = 1 / 3

# Each way, the least intrusive first: by the classes of Appendix C §4, then by its Table 4.
_METHODS: dict[Flow, tuple[Method, ...]] = {
    Flow.DISCHARGE: ("lv-load", "hvac", "dc-port", "hv-load"),
    Flow.CHARGE: ("partial-charge", "dc-port"),
}
_VERBS = {Flow.DISCHARGE: "lower", Flow.CHARGE: "raise"}


class UnfitError(Exception):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.reason = Reason(code, message)


@dataclass(frozen=True)
class Equipment:
    """What answers in the cell."""

    roles: frozenset[Role]
    lv_ratings: Ratings | None = None
    hv_ratings: Ratings | None = None


@dataclass(frozen=True)
class Plan:
    method: Method
    automation: Automation
    flow: Flow
    start_percent: float
    needed: bool  # or else the vehicle is at its target already
    why: str = "It was asked for."

    @property
    def needs_ready(self) -> bool:
        """The vehicle's main contactors must be closed."""
        return self.needed and self.method in ("hvac", "lv-load", "hv-load")

    @property
    def uses_cycler(self) -> bool:
        by_cell = self.needed and self.automation == "automated"
        return by_cell and self.method in ("hv-load", "dc-port")

    def tapers(self, params: PhevParams) -> bool:
        if self.automation == "manual" or self.method == "partial-charge":
            return False
        return not (self.method == "lv-load" and params.fixed_load)

    def power_w(self, params: PhevParams, level: LoadLevel) -> float:
        full_w = {
            "hvac": params.hvac_power_w,
            "lv-load": params.lv_load_w,
            "partial-charge": params.charger_power_w,
        }.get(self.method, params.hv_power_w)
        return full_w * (0, REDUCED_SHARE, 1)[level]

    def rate(self, params: PhevParams, level: LoadLevel) -> float:
        """The change of SOC to expect, in points a second."""
        own_w = params.vehicle_load_w if self.needs_ready else 0
        pack_w = self.flow * self.power_w(params, level) + own_w
        return -100 * pack_w / (1000 * params.battery_kwh * S_PER_H)

    def reduced_rate(self, params: PhevParams, full_rate: float) -> float:
        """From a measured one. The vehicle's own share of it does not fall."""
        own_rate = min(self.rate(params, LoadLevel.OFF), full_rate, key=abs)
        return own_rate + (full_rate - own_rate) * REDUCED_SHARE

    def expected_s(self, params: PhevParams) -> float:
        distance = params.target_percent - self.start_percent
        return distance / self.rate(params, LoadLevel.FULL) if self.needed else 0.0


def make_plan(params: PhevParams, equipment: Equipment, soc_percent: float) -> Plan:
    distance = abs(soc_percent - params.target_percent)
    flow = Flow.DISCHARGE if soc_percent > params.target_percent else Flow.CHARGE
    if params.method == "auto":
        return _choose(params, equipment, flow, soc_percent, needed=distance > AIM_PERCENT)
    moves = params.method in _METHODS[flow]
    if not moves and distance > params.tolerance_percent / 2:
        raise UnfitError(
            "wrong-direction",
            f"{params.method} cannot {_VERBS[flow]} the SOC from {params.say(soc_percent)} to "
            f"{params.say(params.target_percent)}. These can: {', '.join(_METHODS[flow])}.",
        )
    automation = automation_of(params.method, params, equipment)
    return Plan(params.method, automation, flow, soc_percent, moves and distance > AIM_PERCENT)


def _choose(
    params: PhevParams, equipment: Equipment, flow: Flow, soc_percent: float, *, needed: bool
) -> Plan:
    if not needed:
        return Plan(
            _METHODS[flow][0], "manual", flow, soc_percent, False, "Nothing is to be moved."
        )
    reasons, too_slow = [f"The SOC must {'fall' if flow is Flow.DISCHARGE else 'rise'}."], []
    for method in _METHODS[flow]:
        try:
            _require_equipped(method, params, equipment)
            plan = Plan(method, automation_of(method, params, equipment), flow, soc_percent, True)
        except UnfitError as unfit:
            reasons.append(unfit.reason.message)
            continue
        if (hours := plan.expected_s(params) / S_PER_H) <= params.time_limit_h:
            reasons.append(f"{method} is the least intrusive method that is in time.")
            return replace(plan, why=" ".join(reasons))
        reasons.append(f"{method} would take about {hours:.1f} h.")
        too_slow.append(plan)
    if not too_slow:
        raise UnfitError("no-method", " ".join([*reasons, "So no method is left."]))
    plan = min(too_slow, key=lambda each: each.expected_s(params))
    reasons.append(f"None is in time, and {plan.method} is the fastest.")
    return replace(plan, why=" ".join(reasons))


def _require_equipped(method: Method, params: PhevParams, equipment: Equipment) -> None:
    """`auto` takes no loose equipment for granted, but a vehicle's own charger and accessories."""
    if method == "dc-port" and not params.dc_port_capable:
        raise UnfitError("missing-role", "dc-port is not for this vehicle (dc_port_capable).")
    if method in ("lv-load", "hv-load"):
        _require_roles(method, params, equipment)


def automation_of(method: Method, params: PhevParams, equipment: Equipment) -> Automation:
    """Raise UnfitError for what is wrong with a method whichever way the SOC must go."""
    wanted = params.automation
    if method == "dc-port" and wanted not in ("auto", "automated"):
        raise UnfitError("bad-params", f"dc-port is always automated, so it cannot be {wanted}.")
    if method == "lv-load":
        _require_vehicle_bears_lv_load(params)
    if wanted == "auto":
        equipped = roles_to_automate(method, params) <= equipment.roles
        wanted = "automated" if equipped or method == "dc-port" else "semi-automated"
    if wanted == "automated":
        _require_roles(method, params, equipment)
        _require_ratings(method, params, equipment)
    return wanted


def roles_to_automate(method: Method, params: PhevParams) -> frozenset[Role]:
    return {
        "hvac": frozenset({Role.ACCESSORIES}),
        "lv-load": frozenset({Role.SWITCH if params.fixed_load else Role.LV_LOAD}),
        "hv-load": TAP_ROLES,
        "dc-port": PORT_ROLES,
        "partial-charge": frozenset({Role.SWITCH}),
    }[method]


def _require_roles(method: Method, params: PhevParams, equipment: Equipment) -> None:
    if missing := roles_to_automate(method, params) - equipment.roles:
        tables = ", ".join(f"devices.{role}" for role in sorted(missing))
        message = f"To switch the load, {method} needs {tables}: missing here, or not answering."
        raise UnfitError("missing-role", message)


def _require_vehicle_bears_lv_load(params: PhevParams) -> None:
    """Appendix C §4.3.3 1b and 1c."""
    if params.dcdc_rating_w is None or params.fuse_a is None:
        raise UnfitError("bad-params", "lv-load needs the vehicle's dcdc_rating_w and fuse_a.")
    if params.lv_load_w > (spare_w := params.dcdc_rating_w - params.vehicle_load_w):
        raise UnfitError(
            "dcdc-rating",
            f"lv_load_w is {params.lv_load_w:g} W, but the DC/DC converter has "
            f"{max(spare_w, 0):g} W to spare (dcdc_rating_w less vehicle_load_w).",
        )
    if (current_a := params.lv_load_w / params.min_lv_voltage_v) > params.fuse_a:
        raise UnfitError(
            "fuse-rating",
            f"lv_load_w takes up to {current_a:.1f} A, and fuse_a is {params.fuse_a:g} A.",
        )


def _require_ratings(method: Method, params: PhevParams, equipment: Equipment) -> None:
    lv, hv = equipment.lv_ratings, equipment.hv_ratings
    if method == "lv-load" and lv and not params.fixed_load:
        most_w = min(lv.power_w, lv.current_a * params.min_lv_voltage_v)
        if params.lv_load_w > most_w:
            message = f"lv_load_w is above the {most_w:.0f} W that this cell's 12 V load can take."
            raise UnfitError("rate-too-high", message)
    if method in ("hv-load", "dc-port") and hv and params.hv_power_w > hv.power_w:
        raise UnfitError("rate-too-high", f"hv_power_w is above this cell's {hv.power_w:g} W.")
