"""What §6.8 allows of a phase's speed."""

from collections.abc import Iterable

from evcell_sequences.findings import Check
from evcell_sequences.tolerance import Excursion

WIDE_BAND_MPH = 4


def is_tolerable(excursions: Iterable[Excursion]) -> bool:
    """A phase may have one violation, if that stays inside the wide band."""
    violations = [each for each in excursions if each.is_violation]
    return len(violations) <= 1 and all(abs(v.peak_mph) <= WIDE_BAND_MPH for v in violations)


def check_speed(phase: str, excursions: Iterable[Excursion] | None) -> Check:
    """`excursions` is None until the phase has been driven."""
    violations = None if excursions is None else [e for e in excursions if e.is_violation]
    limit = f"at most 1 violation, within ±{WIDE_BAND_MPH} mph"
    furthest_mph = max((abs(each.peak_mph) for each in violations or ()), default=0)
    if furthest_mph > WIDE_BAND_MPH:  # or a count of 1 would seem to fail for nothing
        limit += f" (one went to {furthest_mph:.2f})"
    return Check(
        f"speed-{phase.lower().replace('_', '-')}",
        "SAE J1634 §6.8",
        violations is not None and is_tolerable(violations),
        None if violations is None else len(violations),
        limit,
    )


def check_warm_up_speed(excursions: Iterable[Excursion]) -> Check:
    """For a phase that is not measured. An excursion is timed at the narrow band, to be safe."""
    wide = [each for each in excursions if abs(each.peak_mph) > WIDE_BAND_MPH]
    passed = len(wide) <= 3 and all(each.duration_s < 15 for each in wide)
    limit = f"at most 3 excursions beyond ±{WIDE_BAND_MPH} mph, each under 15 s"
    return Check("speed-warm-up", "40 CFR 1066.425", passed, len(wide), limit)
