"""Part B (§5.2 and §6.4): whether enough of a family's batteries are above their requirement."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from evcell_sequences.findings import Check
from evcell_sequences.gtr.requirements import Requirement
from evcell_sequences.gtr.rounding import as_written
from evcell_sequences.gtr.soce import on_board_soce_percent

FULL_SAMPLE = 500
LEAST_ABOVE_PERCENT = 90
_MOST_EXCLUDED_PERCENT = 5


class Standing(StrEnum):
    ABOVE = "above"
    NOT_ABOVE = "not above"
    EXCLUDED = "excluded"
    BEYOND = "beyond the span"


@dataclass(frozen=True)
class InService:
    vehicle: str
    soce_read_percent: float
    age_years: float
    odometer_km: float
    virtual_distance_km: float = 0.0
    excluded: bool = False  # as the manufacturer asks
    exclusion_reason: str = ""

    @property
    def total_distance_km(self) -> float:
        return self.odometer_km + self.virtual_distance_km

    def is_within(self, requirement: Requirement) -> bool:
        return (
            as_written(self.age_years) <= requirement.age_years
            and as_written(self.total_distance_km) <= requirement.distance_km
        )


@dataclass(frozen=True)
class Judged:
    standings: list[Standing]  # of each vehicle, in order
    exclusions_allowed: int
    exclusion_checks: list[Check]
    share: Check


def virtual_distance_km(odometer_km: float, throughput_wh: float, propulsion_wh: float) -> float:
    """§5.2. A default accessory load can overshoot the throughput, which takes no distance off."""
    return odometer_km * max(throughput_wh - propulsion_wh, 0.0) / propulsion_wh


def judge_family(vehicles: Sequence[InService], requirement: Requirement) -> Judged:
    """Some vehicle must be within the span. If the exclusions break a rule, none is made."""
    sample = [each for each in vehicles if each.is_within(requirement)]
    allowed = len(sample) * _MOST_EXCLUDED_PERCENT // 100 if len(sample) < FULL_SAMPLE else 0
    checks = _exclusion_checks(sample, allowed)
    granted = all(check.passed for check in checks)

    def standing(vehicle: InService) -> Standing:
        if not vehicle.is_within(requirement):
            return Standing.BEYOND
        if vehicle.excluded and granted:
            return Standing.EXCLUDED
        above = on_board_soce_percent(vehicle.soce_read_percent) > requirement.soce_percent
        return Standing.ABOVE if above else Standing.NOT_ABOVE

    standings = [standing(each) for each in vehicles]
    above = standings.count(Standing.ABOVE)
    counted = above + standings.count(Standing.NOT_ABOVE)
    share = Check(
        "durability",
        "UN GTR §6.4.2",
        100 * above >= LEAST_ABOVE_PERCENT * counted,
        100 * above / counted,
        f"at least {LEAST_ABOVE_PERCENT} % of values above {requirement.soce_percent:g} %",
    )
    return Judged(standings, allowed, checks, share)


def _exclusion_checks(sample: Sequence[InService], allowed: int) -> list[Check]:
    asked = [each for each in sample if each.excluded]
    if not asked:
        return []
    clause, unexplained = "UN GTR §6.4.1", sum(not each.exclusion_reason for each in asked)
    limit = f"at most {allowed} in a sample of {len(sample)}"
    return [
        Check("exclusions", clause, len(asked) <= allowed, len(asked), limit),
        Check("exclusion-reasons", clause, not unexplained, unexplained, "0 without a reason"),
    ]
