"""The order of the phases, pauses and soaks in each test (§7.2.3, §8.3.3, §9.3.3, §10.3.3)."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import count

from evcell_sequences.j1634.dyno_params import (
    ConstantSpeedParams,
    MctParams,
    SctParams,
    SmctPlusParams,
)
from evcell_sequences.j1634.mid_test import mid_test_mi
from evcell_sequences.j1634.multi_cycle import FINAL_SEGMENT, MID_SEGMENT
from evcell_sequences.j1634.params import DriveParams
from evcell_sequences.road_load import estimate_drive_wh
from evcell_sequences.schedules import Schedule, schedule
from evcell_sequences.schedules.made import RAMPS_S, SHORTEST_CONSTANT_S, constant_speed
from evcell_sequences.steps.legs import DrivenLeg, Leg, LegKind, Loop
from evcell_sequences.units import S_PER_H

_PAUSE_S = 15
_LONGEST_SOAK_MIN = 31  # 30, and the minute of tolerance
_MCT_SOAK_MIN = 10
_LONGEST_CSC_SOAK_MIN = 30  # §6.6 grants no such minute
_SHORTEST_SUB_PHASE_S = 300


def pause(name: str, in_state: str | None = None) -> Leg:
    return Leg(name, LegKind.PAUSE, _PAUSE_S, in_state=in_state)


def soak(
    name: str, minutes: float, longest_min: float = _LONGEST_SOAK_MIN, in_state: str | None = None
) -> Leg:
    return Leg(name, LegKind.SOAK, minutes * 60, longest_s=longest_min * 60, in_state=in_state)


def smct_legs(params: DriveParams) -> list[Leg]:
    udds, hfeds, us06 = schedule("udds"), schedule("hfeds"), schedule("us06")
    return [
        Leg.phase("UDDS1", udds),
        Leg.phase("UDDS2", udds),
        soak("SOAK1", params.soak_before_hfeds1_min),
        Leg.phase("HFEDS1", hfeds),
        pause("PAUSE1"),
        Leg.phase("US06", us06),
        pause("PAUSE2"),
        Leg.phase("HFEDS2", hfeds),
        soak("SOAK2", params.soak_before_udds3_min),
        Leg.phase("UDDS3", udds),
        Leg.phase("UDDS4", udds),
    ]


@lru_cache(maxsize=4)  # the time left asks for it twice a second
def planned_dyno_part(params: DriveParams) -> tuple[float, float]:
    """The SMCT's hours, and an estimate of its watt-hours."""
    legs = smct_legs(params)
    return (
        sum(leg.duration_s for leg in legs) / S_PER_H,
        sum(estimate_drive_wh(params, leg.schedule) for leg in legs if leg.schedule),
    )


def smct_plus_legs(params: SmctPlusParams) -> list[Leg | Loop]:
    left_wh = (params.ube_estimated_wh or 0) - planned_dyno_part(params)[1]
    return [
        *smct_legs(params),
        soak("SOAK3", params.soak_before_csc_min),
        constant_speed_to_empty(params, "CSC", left_wh),
    ]


def mct_legs(corrected: Callable[[], MctParams]) -> list[Leg | Loop]:
    """The operator may yet correct what gives the mid-test distance."""
    params, udds, hfeds = corrected(), schedule("udds"), schedule("hfeds")
    return [
        Leg.phase("UDDS1", udds),
        pause("PAUSE1"),
        Leg.phase("HFEDS1", hfeds),
        soak("SOAK1", _MCT_SOAK_MIN, _MCT_SOAK_MIN + 1),
        Leg.phase("UDDS2", udds),
        soak("SOAK2", params.soak_before_csc_m_min),
        _mid_test_segment(corrected),
        Leg.phase("UDDS3", udds),
        pause("PAUSE2"),
        Leg.phase("HFEDS2", hfeds),
        soak("SOAK4", _MCT_SOAK_MIN, _MCT_SOAK_MIN + 1),
        Leg.phase("UDDS4", udds),
        soak("SOAK5", params.soak_before_csc_e_min),
        constant_speed_to_empty(
            params, FINAL_SEGMENT, (params.ube_estimated_wh or 0) * params.reserve
        ),
    ]


def _mid_test_segment(corrected: Callable[[], MctParams]) -> Loop:
    params = corrected()
    soak_after = soak("SOAK3", params.soak_after_csc_m_min)

    def legs(driven: Sequence[DrivenLeg]) -> Iterator[Leg]:
        measured_wh = {leg.totals.name: leg.totals.dc_wh for leg in driven}
        durations_s = sub_phases_s(params, mid_test_mi(corrected(), measured_wh))
        for number, duration_s in enumerate(durations_s, 1):
            phase, between = _sub_phase(params, MID_SEGMENT, number, duration_s)
            yield from (phase, between if number < len(durations_s) else soak_after)

    return Loop([*_sub_phase(params, MID_SEGMENT), soak_after], legs)


def sub_phases_s(params: ConstantSpeedParams, distance_mi: float) -> list[int]:
    """Equal ones that cover that distance (Equation A4, and the ramps). None, if it is nothing."""
    at_speed_s = distance_mi / params.csc_mph * S_PER_H
    if at_speed_s + RAMPS_S < SHORTEST_CONSTANT_S:
        return []
    needed = math.ceil(at_speed_s / (params.csc_phase_s - RAMPS_S))
    allowed = max(math.floor(at_speed_s / (_SHORTEST_SUB_PHASE_S - RAMPS_S)), 1)
    number = min(needed, allowed)
    return [round(at_speed_s / number + RAMPS_S)] * number


def constant_speed_to_empty(params: ConstantSpeedParams, segment: str, left_wh: float) -> Loop:
    def legs(driven: Sequence[DrivenLeg]) -> Iterator[Leg]:
        for number in count(1):
            yield from _sub_phase(params, segment, number, final=True)

    outline = _sub_phase(params, segment, final=True)
    return Loop(outline, legs, _expected_s(params, outline, left_wh))


def _sub_phase(
    params: ConstantSpeedParams,
    segment: str,
    number: int | None = None,
    duration_s: int | None = None,
    *,
    final: bool = False,
) -> tuple[Leg, Leg]:
    """With the soak that parts it from the next (§6.6)."""
    name, state = f"{segment}{number or ''}", segment.lower().replace("_", "-")
    trace = constant_speed(params.csc_mph, duration_s or params.csc_phase_s)
    return (
        Leg.phase(name, trace, state, final=final),
        soak(f"SOAK_{name}", params.csc_soak_min, _LONGEST_CSC_SOAK_MIN, f"{state}-soak"),
    )


def sct_legs(params: SctParams) -> list[Leg | Loop]:
    trace = schedule("udds" if params.cycle == "city" else "hfeds")

    def legs(driven: Sequence[DrivenLeg]) -> Iterator[Leg]:
        for number in count(1):
            yield from _pair(params, trace, number)

    outline = _pair(params, trace)
    return [Loop(outline, legs, _expected_s(params, outline, params.ube_estimated_wh or 0))]


def _pair(params: SctParams, trace: Schedule, number: int = 0) -> list[Leg]:
    cycle = trace.name.upper()
    first, second = (f"{cycle}{2 * number - 1}", f"{cycle}{2 * number}") if number else [cycle] * 2
    return [
        Leg.phase(first, trace, "first-of-pair", final=True),
        *([pause(f"PAUSE{number}", "pause")] if params.cycle == "highway" else []),
        Leg.phase(second, trace, "second-of-pair", final=True),
        soak(f"SOAK{number}", params.soak_min, in_state="soak"),
    ]


def _expected_s(params: ConstantSpeedParams, one_round: Sequence[Leg], left_wh: float) -> float:
    """How long such rounds go on, roughly."""
    round_wh = sum(estimate_drive_wh(params, leg.schedule) for leg in one_round if leg.schedule)
    return sum(leg.duration_s for leg in one_round) * max(left_wh, 0) / round_wh
