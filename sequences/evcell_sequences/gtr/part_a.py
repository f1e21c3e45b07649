"""Part A (§6.3): whether a family's SOCE monitor reads too high, decided vehicle by vehicle."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from statistics import mean, stdev

from evcell_sequences.gtr.rounding import as_written
from evcell_sequences.gtr.soce import measured_soce_percent, on_board_soce_percent

FEWEST_TESTS = 3
_A_POINTS = 5

# Table 1, by the number of tests: tP1, tP2 and tF1. At 16 the limits meet, which forces a decision.
_T_F2 = 0.438
_FACTORS = {
    3: (1.686, 0.438, 1.686),
    4: (1.125, 0.425, 1.177),
    5: (0.850, 0.401, 0.953),
    6: (0.673, 0.370, 0.823),
    7: (0.544, 0.335, 0.734),
    8: (0.443, 0.299, 0.670),
    9: (0.361, 0.263, 0.620),
    10: (0.292, 0.226, 0.580),
    11: (0.232, 0.190, 0.546),
    12: (0.178, 0.153, 0.518),
    13: (0.129, 0.116, 0.494),
    14: (0.083, 0.078, 0.473),
    15: (0.040, 0.038, 0.455),
    16: (0.000, 0.000, 0.438),
}


class Decision(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    CONTINUE = "continue"


@dataclass(frozen=True)
class Tested:
    vehicle: str
    soce_read_percent: float
    ube_measured_wh: float
    ube_certified_wh: float

    @property
    def soce_measured_percent(self) -> float:
        return measured_soce_percent(self.ube_measured_wh, self.ube_certified_wh)

    @property
    def difference_points(self) -> float:
        """The x of §6.3.3, which is positive where the monitor flatters the battery."""
        read_percent = on_board_soce_percent(self.soce_read_percent)
        return float(read_percent - as_written(self.soce_measured_percent))


@dataclass(frozen=True)
class Step:
    """The statistics of the first so many tests, in percentage points."""

    tests: int
    mean_points: float
    deviation_points: float
    pass_limit_points: float
    fail_limit_points: float
    decision: Decision


def steps_to_decision(differences_points: Sequence[float]) -> list[Step]:
    """From the third test to the first pass or fail. Later tests cannot undo that."""
    steps = []
    for tests in range(FEWEST_TESTS, len(differences_points) + 1):
        steps.append(_step(differences_points[:tests]))
        if steps[-1].decision is not Decision.CONTINUE:
            break
    return steps


def _step(differences_points: Sequence[float]) -> Step:
    """In decimal, so that a mean which is exactly on a limit falls on the side that §6.3.3 says."""
    values = [as_written(each) for each in differences_points]
    t_p1, t_p2, t_f1, t_f2 = map(as_written, (*_FACTORS[len(values)], _T_F2))
    average, deviation = mean(values), stdev(values)
    pass_limit = _A_POINTS - (t_p1 + t_p2) * deviation
    fail_limit = _A_POINTS + (t_f1 - t_f2) * deviation
    if average <= pass_limit:
        decision = Decision.PASS
    else:
        decision = Decision.FAIL if average > fail_limit else Decision.CONTINUE
    return Step(
        len(values),
        float(average),
        float(deviation),
        float(pass_limit),
        float(fail_limit),
        decision,
    )
