"""What is driven in each of the three rooms, and what is asked of those rooms (§B.3.2)."""

from collections.abc import Iterator, Sequence
from itertools import count

from evcell_sequences.engine import Room
from evcell_sequences.j1634.five_cycle.params import FiveCycleParams
from evcell_sequences.j1634.five_cycle.sc03 import sc03_schedule
from evcell_sequences.j1634.plans import pause, soak
from evcell_sequences.schedules import Schedule, schedule
from evcell_sequences.steps.legs import DrivenLeg, Leg, LegKind, Loop
from evcell_sequences.steps.room import Steadiness

HOT_CLAUSE, COLD_CLAUSE = "40 CFR 1066.835", "40 CFR 1066.710"
HOT_ROOM = Room("hot", (32, 38))
HOT_RULES = Steadiness(mean_c=(33.6, 36.4))
COLD_ROOM = Room("cold", (-12, -1))
COLD_START_C = (-8.7, -5.3)
COLD_RULES = Steadiness((-9.8, -4.2), COLD_START_C, usual_c=(-9, -4), longest_stray_s=180)

WARM_UP = "_WARM_UP"  # ends the name of a phase that only prepares the vehicle
_HOT_SOAK_MIN = (10, 11)  # its length, and the longest
_LONGEST_BEFORE_HFEDS_MIN = 180
_IDLE_BEFORE_US06_S = 90
_COLD_WH_PER_WARM_WH = 1.8  # only for the time that is left
_UDDS_MI = 7.45


def room_legs() -> list[Leg | Loop]:
    """The measured HFEDS also prepares the vehicle for the US06."""
    udds, hfeds = schedule("udds"), schedule("hfeds")
    hot_start = Schedule("udds-505", udds.speeds_mps[: udds.bags[0].end_s + 1])
    return [
        Leg.phase("UDDS1", udds),
        soak("SOAK1", *_HOT_SOAK_MIN),
        Leg.phase("UDDS2", hot_start),
        soak("SOAK2", _HOT_SOAK_MIN[0], _LONGEST_BEFORE_HFEDS_MIN),
        Leg.phase(f"HFEDS{WARM_UP}", hfeds, "hfeds-warm-up"),
        pause("PAUSE1"),
        Leg.phase("HFEDS", hfeds),
        Leg("PAUSE2", LegKind.PAUSE, _IDLE_BEFORE_US06_S),
        Leg.phase("US06", schedule("us06")),
    ]


def hot_legs(params: FiveCycleParams) -> list[Leg | Loop]:
    sc03 = sc03_schedule(params.sc03)
    return [
        Leg.phase(f"SC03{WARM_UP}", sc03, "sc03-warm-up"),
        soak("SC03_SOAK", *_HOT_SOAK_MIN, in_state="sc03-soak"),
        Leg.phase("SC03", sc03),
    ]


def cold_legs(params: FiveCycleParams) -> list[Leg | Loop]:
    udds, to_empty = schedule("udds"), params.cold_test == "depletion"
    first_two: list[Leg | Loop] = [
        Leg.phase("UDDS1", udds, final=to_empty),
        soak("SOAK1", *_HOT_SOAK_MIN),
        Leg.phase("UDDS2", udds, final=to_empty),
    ]
    if not to_empty:
        return first_two

    def one_more(number: int | None = None) -> tuple[Leg, Leg]:
        return (
            soak(f"SOAK{number - 1 if number else ''}", _HOT_SOAK_MIN[0], in_state="later-soak"),
            Leg.phase(f"UDDS{number or ''}", udds, "later-udds", final=True),
        )

    def legs(driven: Sequence[DrivenLeg]) -> Iterator[Leg]:
        for number in count(3):
            yield from one_more(number)

    rounds = params.ube_wh / (_COLD_WH_PER_WARM_WH * params.city_dc_wh_per_mi * _UDDS_MI)
    expected_s = max(rounds - 2, 0) * sum(leg.duration_s for leg in one_more())
    return [*first_two, Loop(one_more(), legs, expected_s)]
