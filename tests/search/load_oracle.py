"""What must hold of the loads that have no watchdog, and of a conditioned vehicle."""

import re

from phev_rig import stretches
from search.courses import PHEV
from support import ROOT, alert_codes, table_rows

_BAND_PERCENT = 1.0  # CRC E-142 Appendix C §1.0
_NOT_OFF = {"accessories-not-off", "lv-load-not-off", "switch-not-off"}
_TOLD_WITHIN_S = 45.0
_POLLED_AT_REST_EVERY_S = 2.0


def deadlines_s():
    """Those that hold for any load, by fault or event."""
    return {
        name: float(row["Load off within"].removesuffix(" s"))
        for row in table_rows(ROOT / "docs" / "safety.md", "Load off within")
        for name in re.findall(r"`([^`]+)`", row["Fault or event"])
        if row["Method"] == "any"
    }


def load_complaints(trial):
    yield from _late_loads(trial)
    yield from _loads_left_on(trial)


def _told_s(trial):
    """When the operator was told that a load may be on."""
    return [t for t, each in trial.events("alert") if each["code"] in _NOT_OFF]


def _late_loads(trial):
    table = deadlines_s()
    stops = [(t, each["kind"]) for t, each in trial.events("trip", "abort")]
    stops += [(each.time_s, "SIGTERM") for each in trial.struck if each.blow.kind == "stop"]
    stops += [(time_s, "start-up") for time_s in trial.restarts_s]
    stops += [(e.time_s, e.blow.kind) for e in trial.struck if e.blow.kind == "engine-start"]
    outages = [each for each in trial.struck if each.blow.kind in ("kill", "stall")]
    for stop_s, cause in stops:
        due_s = stop_s + table[cause] + trial.longest_delay_s
        if cause == "engine-start" and trial.course.sequence != PHEV:
            due_s += _POLLED_AT_REST_EVERY_S  # the AC outlet, in a charge and soak
        if any(e.time_s <= due_s and stop_s < e.time_s + e.blow.seconds - 1e-6 for e in outages):
            continue  # the start-up or the trip that follows has a deadline of its own
        told = any(stop_s <= told_s <= stop_s + _TOLD_WITHIN_S for told_s in _told_s(trial))
        excused = told or ("lv-load-silent" in trial.world.faults and _told_s(trial))
        for start_s, end_s in stretches(trial.loads.timeline, lambda loads: loads.by_cell):
            if start_s < stop_s and due_s < end_s and not excused:
                yield f"a load stayed on for {end_s - stop_s:.2f} s after {cause}"


def _loads_left_on(trial):
    loads, state = trial.loads_at_last, trial.last_state
    # A new daemon cannot tell a load that is silent from one that is on the shelf.
    alerted_anew = trial.restarts_s and max(_told_s(trial), default=0) >= trial.restarts_s[-1]
    if loads.by_cell and not (state["warning"] or alerted_anew):
        yield "the cell left a load on, with no warning"
    alerts = [*alert_codes(trial.results[-1]), *(e["code"] for _, e in trial.events("alert"))]
    if loads.by_hand and "load-left-on" not in alerts:
        yield "the operator's load is on, and they were not told"


def conditioning_spoilers(trial, result):
    """Why a run of `phev-soc` should not have been valid."""
    *_, (ended_s, _) = trial.events("end")
    off_by = result["truth"]["soc_percent"] - dict(trial.course.params)["target_soc_percent"]
    if abs(off_by) > _BAND_PERCENT and not _always_misreported(trial):
        yield f"the true SOC is {off_by:+.2f} points from the target"
    for start_s, _ in stretches(trial.loads.timeline, lambda loads: loads.engine_on):
        if start_s < ended_s - deadlines_s()["engine-start"]:
            yield "the engine has run"


def _always_misreported(trial):
    """Nothing can show an offset that is there before the first reading that is kept."""
    states = trial.events("state")
    tracked_s = next(t for t, each in states if each["state"] in ("conditioning", "settle"))
    return any(each.blow.kind == "soc-jumps" and each.time_s < tracked_s for each in trial.struck)
