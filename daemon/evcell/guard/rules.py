"""The guard's rules: pure predicates over levels.

A rule trips the cell once it has been broken for `hold_s`, in one of its stages. Where several
trip at once, the first in the table is the cause. An urgent rule opens the contactors without
waiting for the load to fall. Messages are formatted with the situation as `s`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from evcell.guard import conditions
from evcell.guard.situation import TOUCH_SAFE_V, Situation, Stage, TapStage
from evcell_drivers.roles import (
    HIGH_VOLTAGE_ROLES,
    VEHICLE_DATA_ROLES,
    LinkStage,
    PilotState,
    Reason,
    Role,
)

ALWAYS = frozenset(Stage)
POWER = frozenset({Stage.POWER})
ENERGISED = POWER | {Stage.VOLTAGE}
CLOSED = ENERGISED | {Stage.CLOSED}
DEAD = frozenset({Stage.SAFE, Stage.CLOSING, Stage.CLOSED})

INTERRUPTIONS = DIED, STALLED = "daemon-died", "daemon-stalled"


@dataclass(frozen=True)
class Rule:
    code: str
    stages: frozenset[Stage]
    broken: Callable[[Situation], bool]
    message: str
    hold_s: float = 0.0
    urgent: bool = False

    def reason(self, situation: Situation) -> Reason:
        return Reason(self.code, self.message.format(s=situation))


def _device_rules(role: Role) -> Iterator[Rule]:
    in_circuit = role in HIGH_VOLTAGE_ROLES or role is Role.ANALYZER

    def watched(s: Situation) -> bool:
        tapped = role is Role.HV_TAP and s.tap is not TapStage.UNUSED
        return role in s.watch.roles or ((in_circuit or tapped) and s.stage in CLOSED)

    yield Rule(
        f"{role.slug}-silent",
        ALWAYS,
        lambda s: role in s.board.silent and watched(s),
        f"The device in the {role} role has stopped answering. Check its power and its cable.",
    )
    if role in VEHICLE_DATA_ROLES:
        return  # none of its signals is essential
    yield Rule(
        f"{role.slug}-bad-reading",
        ALWAYS,
        lambda s: role in s.board.bad and watched(s),
        f"The device in the {role} role gives no valid reading. Check its range and its sensors.",
        hold_s=3.0 if role is Role.PLUG_LOCK else 1.0,  # a lock may be neither while it moves
    )


RULES: tuple[Rule, ...] = (
    Rule(
        "estop",
        ALWAYS,
        lambda s: s["contactors.estop"] == 1,
        "The emergency stop is pressed. Release it once the cell is clear.",
        urgent=True,
    ),
    Rule(
        "isolation-low",
        CLOSED | {Stage.STOPPING},
        conditions.isolation_low,
        "Isolation to ground has broken down. Keep clear, and have the circuit inspected.",
        urgent=True,
    ),
    Rule(
        "vehicle-unplugged",
        ENERGISED | {Stage.STOPPING},
        lambda s: s.invited and s.pilot is PilotState.A,
        "The control pilot was lost. Inspect the plug, its lock and the charge port.",
        urgent=True,
    ),
    Rule(
        "pilot-fault",
        ENERGISED | {Stage.STOPPING},
        lambda s: s.invited and s.pilot in (PilotState.E, PilotState.F),
        "The control pilot fell to {s.pilot.meaning}. Inspect the cable and the pilot board.",
        urgent=True,
    ),
    # A stall breaks many of the rules below, and is then their cause.
    Rule(
        STALLED,
        ALWAYS,
        lambda s: s.stalled_s > 0 and (s.watch.unbroken or s.stage in CLOSED | {Stage.CLOSING}),
        "The daemon stood still for {s.stalled_s:.1f} s. Look for what froze or overloaded the "
        "PC, inspect the cell, then reset it.",
    ),
    Rule(
        "vehicle-not-ready",
        POWER,
        lambda s: s["pilot.state"] == PilotState.B and s.link_stage == LinkStage.TRANSFER,
        "The vehicle signalled an emergency stop on the pilot. Read its fault codes.",
        urgent=True,
    ),
    Rule(
        "ventilation-needed",
        CLOSED,
        conditions.ventilation_lacking,
        "The vehicle asks for ventilation (pilot state D). If this cell has it, and it is "
        "running, set limits.ventilated = true.",
        hold_s=0.2,
    ),
    Rule(
        "mains-loss",
        ALWAYS,
        lambda s: s["contactors.mains_ok"] == 0,
        "Mains power has failed. Restore it before the backup battery runs out.",
    ),
    Rule(
        "contactor-dropped",
        CLOSED,
        lambda s: 0 in s.feedback,
        "A junction-box contactor opened by itself. Check its coil supply and its feedback.",
    ),
    Rule(
        "contactor-welded",
        frozenset({Stage.SAFE}),
        lambda s: 1 in s.feedback,
        "A junction-box contactor is closed without permission. HIGH VOLTAGE MAY REMAIN. "
        "Keep clear until the circuit is proved dead, and have the contactor replaced.",
        hold_s=0.2,
    ),
    Rule(
        "tap-dropped",
        ENERGISED,
        lambda s: s.tap is TapStage.CLOSED and s["hv_tap.closed"] == 0,
        "The tap's contactors opened by themselves. Check their coil supply and their feedback.",
    ),
    Rule(
        "tap-bus-dead",
        ENERGISED,
        lambda s: s.tap is TapStage.CLOSED and s["hv_tap.voltage_v"] < TOUCH_SAFE_V,
        "The vehicle has disconnected its pack. Read its fault codes.",
    ),
    Rule(
        "plug-unlocked",
        ENERGISED,
        lambda s: s["plug_lock.locked"] == 0,
        "The plug came unlocked with voltage on it. Inspect the lock and its feedback.",
    ),
    Rule(
        "isolation-monitor-fault",
        CLOSED,
        lambda s: s["isolation.fault"] == 1,
        "The isolation monitor reports a fault of its own. Check its connections.",
    ),
    Rule(
        "isolation-monitor-testing",
        CLOSED,
        lambda s: s["isolation.testing"] == 1,
        "The isolation monitor began a self test, and is blind meanwhile. Turn off its "
        "automatic test.",
    ),
    Rule(
        "cycler-fault",
        CLOSED,
        lambda s: s["cycler.fault"] == 1,
        "The cycler reports a fault. Read and clear it at its panel.",
    ),
    Rule(
        "cycler-off",
        POWER,
        lambda s: s["cycler.output_on"] == 0,
        "The cycler turned its output off by itself. Look at its panel.",
        hold_s=0.5,
    ),
    Rule(
        "cycler-on",
        DEAD,
        lambda s: s["cycler.output_on"] == 1,
        "The cycler's output is on without permission. Switch it off at its panel.",
        hold_s=0.5,
    ),
    Rule(
        "vehicle-fault",
        CLOSED,
        lambda s: s["vehicle_bus.fault"] > 0,
        "The vehicle reports a fault. Read its fault codes.",
    ),
    Rule(
        "engine-started",
        ALWAYS,
        lambda s: s.watch.measuring and conditions.engine_runs(s),
        "The vehicle's engine has started. Switch the vehicle off, and ventilate the cell.",
    ),
    *(rule for role in Role for rule in _device_rules(role)),
    Rule(
        "vehicle-signal-lost",
        ALWAYS,
        lambda s: bool(s.lost_signals),
        "The vehicle has stopped reporting {s.lost_signals}. Check its bus connection.",
        hold_s=1.0,
    ),
    # A torn-out plug breaks the link too. The short hold lets the pilot name that cause first.
    Rule(
        "vehicle-silent",
        POWER,
        lambda s: conditions.link_failed_by(s, "vehicle-silent"),
        "{s.link_failure.message} Check its discharge mode, and the powerline modem.",
        hold_s=0.1,
    ),
    Rule(
        "vehicle-link-failed",
        POWER,
        lambda s: s.link_failure is not None,
        "{s.link_failure.message} Read the vehicle's fault codes.",
        hold_s=0.1,
    ),
    Rule(
        "vehicle-link-ended",
        ENERGISED,
        lambda s: s.vehicle_left and s["cycler.output_on"] == 1,
        "The vehicle withdrew, and the sequence did not stop the cycler. Please report this.",
        hold_s=1.0,
    ),
    Rule(
        "stray-voltage",
        DEAD,
        lambda s: max(abs(s.vehicle_v), abs(s.load_v)) > TOUCH_SAFE_V,
        "There is voltage where there should be none. HIGH VOLTAGE MAY REMAIN. "
        "Keep clear until the circuit is proved dead.",
        hold_s=0.2,
    ),
    Rule(
        "stray-current",
        DEAD,
        lambda s: abs(s.current_a) > s.limits.no_load_a,
        "The transducer reads {s.current_a:.1f} A where none should flow. Check its zero.",
        hold_s=1.0,
    ),
    Rule(
        "overvoltage",
        ENERGISED,
        conditions.overvoltage,
        "{s.vehicle_v:.0f} V is above what the cell or the vehicle allows. Check the cycler.",
    ),
    Rule(
        "charge-overvoltage",
        POWER,
        conditions.overcharging,
        "The charge took the pack to {s.vehicle_v:.0f} V, above its maximum. Check the cycler.",
        hold_s=0.2,
    ),
    Rule(
        "overcurrent",
        ENERGISED,
        lambda s: abs(s.current_a) > 1.05 * s.limits.max_current_a,
        "{s.current_a:.0f} A is above limits.max_current_a. Check the cycler.",
    ),
    Rule(
        "reverse-power",
        ENERGISED,
        conditions.flows_backwards,
        "Current flows the wrong way. Check the cycler, and the transducer's direction.",
        hold_s=0.2,
    ),
    Rule(
        "voltage-mismatch",
        ENERGISED,
        conditions.voltages_differ,
        "{s.vehicle_v:.1f} V on the vehicle side and {s.load_v:.1f} V on the load side differ by "
        "more than 1 %. Check the contactors and both transducers.",
        hold_s=1.0,
    ),
    Rule(
        "power-mismatch",
        POWER,
        conditions.sources_disagree,
        "The analyzer ({s.means.port_w:.0f} W), the cycler ({s.means.cycler_w:.0f} W) and the "
        "transducers ({s.means.transducers_w:.0f} W) disagree. Check their calibration.",
        hold_s=1.0,
    ),
    Rule(
        "parasitic-implausible",
        POWER,
        conditions.parasitic_implausible,
        "{s.means.battery_w:.0f} W at the battery does not fit {s.means.port_w:.0f} W at the "
        "port. Check the analyzer's battery sensor, and limits.max_parasitic_w.",
        hold_s=1.0,
    ),
    Rule(
        "cycler-underpower",
        POWER,
        conditions.underpowered,
        "The cycler passes {s.means.transducers_w:.0f} W of the {s.means.commanded_w:.0f} W "
        "asked of it. Check its limits and its cooling.",
        hold_s=2.0,
    ),
    Rule(
        "cycler-overpower",
        POWER,
        lambda s: conditions.load_error(s) > 1,
        "The cycler passes {s.means.transducers_w:.0f} W, more than the "
        "{s.means.commanded_w:.0f} W asked of it. Check the cycler.",
        hold_s=2.0,
    ),
    Rule(
        "vehicle-limit-exceeded",
        POWER,
        conditions.vehicle_limit_exceeded,
        "The load of {s.power_w:.0f} W stayed above the vehicle's limit. Check the cycler.",
        hold_s=2.0,
    ),
    Rule(
        "lv-sag",
        ALWAYS,
        lambda s: s.lv_voltage_v < s.watch.lv_floor_v,
        "The vehicle's 12 V bus has sagged to {s.lv_voltage_v:.1f} V. Either the vehicle has "
        "switched itself off, or its DC/DC converter cannot carry the load.",
        hold_s=2.0,
    ),
    Rule(
        "lv-load-overcurrent",
        ALWAYS,
        lambda s: conditions.lv_load_error(s) > 1,
        "The 12 V load draws {s.lv_load_a:.1f} A, more than the {s.lv_current_a:.1f} A asked of "
        "it. Keep hands off its panel.",
        hold_s=3.0,
    ),
    Rule(
        "lv-load-undercurrent",
        ALWAYS,
        lambda s: conditions.lv_load_error(s) < -1,
        "The 12 V load draws {s.lv_load_a:.1f} A of the {s.lv_current_a:.1f} A asked of it. "
        "Check its fuse, its leads and its panel.",
        hold_s=5.0,
    ),
    Rule(
        "ambient-high",
        ALWAYS,
        lambda s: s["ambient.temperature_c"] > s.watch.ambient_c[1],
        "The room is above {s.watch.ambient_c[1]:g} °C. Check the air conditioning.",
        hold_s=10.0,
    ),
    Rule(
        "ambient-low",
        ALWAYS,
        lambda s: s["ambient.temperature_c"] < s.watch.ambient_c[0],
        "The room is below {s.watch.ambient_c[0]:g} °C. Check the heating.",
        hold_s=10.0,
    ),
)


def reason_of(code: str, situation: Situation) -> Reason:
    return next(rule for rule in RULES if rule.code == code).reason(situation)
