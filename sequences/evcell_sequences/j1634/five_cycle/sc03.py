"""The SC03 schedule, which the user brings."""

from evcell_sequences.schedules import Schedule
from evcell_sequences.schedules.own import OwnSchedule

WHERE_TO_GET = (
    "five-cycle needs EPA's SC03 schedule, which evcell does not ship. Download sc03col.txt from "
    "EPA's page 'Dynamometer Drive Schedules', and give it as sc03: with --set sc03=sc03col.txt, "
    "or in the console's start form."
)
DURATION_S = 600
_AT_REST_FROM_S = 594  # so some copies end there
_DISTANCE_MI, _DISTANCE_WITHIN_MI = 3.58, 0.01
_TOP_MPH, _TOP_WITHIN_MPH = 54.8, 0.1


def require_sc03(own: OwnSchedule) -> None:
    speeds_mph = own.speeds_mph
    duration_s, distance_mi, top_mph = len(speeds_mph) - 1, sum(speeds_mph) / 3600, max(speeds_mph)
    if not (
        _AT_REST_FROM_S <= duration_s <= DURATION_S
        and abs(distance_mi - _DISTANCE_MI) <= _DISTANCE_WITHIN_MI
        and abs(top_mph - _TOP_MPH) <= _TOP_WITHIN_MPH
    ):
        raise ValueError(
            f"is not the SC03: it has {duration_s} s, {distance_mi:.2f} mi and a top speed of "
            f"{top_mph:.1f} mph, where the SC03 has {DURATION_S} s, {_DISTANCE_MI} mi and "
            f"{_TOP_MPH} mph"
        )


def sc03_schedule(own: OwnSchedule | None) -> Schedule:
    """Without one the start is refused, but the states can still be listed."""
    return Schedule("sc03", own.schedule.speeds_mps if own else (0.0,) * (DURATION_S + 1))
