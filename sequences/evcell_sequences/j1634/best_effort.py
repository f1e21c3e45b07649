"""The trace of a vehicle that has not the power for the schedule (§6.8, §7.2.4 b)."""

import math
from collections.abc import Iterable

import numpy as np

from evcell_sequences.j2951 import Trace
from evcell_sequences.schedules import Schedule
from evcell_sequences.tolerance import Excursion


def best_effort_mps(
    schedule: Schedule, driven: Trace, shortfalls: Iterable[Excursion]
) -> list[float]:
    """The schedule, but as driven from each falling behind until the vehicle has caught up."""
    times_s, speeds_mps = (np.asarray(each, dtype=np.float64) for each in driven)
    driven_mps = np.interp(range(schedule.duration_s + 1), times_s, speeds_mps)
    behind = driven_mps < schedule.speeds_mps
    stretches = np.cumsum(~behind)  # all seconds of one stretch behind have the same number
    seconds = [min(math.ceil(each.start_s), schedule.duration_s) for each in shortfalls]
    short = behind & np.isin(stretches, stretches[seconds])
    return list(np.where(short, driven_mps.clip(0).round(3), schedule.speeds_mps).tolist())
