"""Time windows, within which the next part of a test must begin."""

from evcell_drivers.inputs import Model
from evcell_sequences.run import Run
from evcell_sequences.units import S_PER_H


def time_left_text(run: Run[Model], what: str, since_s: float | None, window_h: float) -> str:
    assert since_s is not None, "the step that opens the window comes first"
    left_min = (since_s + window_h * S_PER_H - run.now_s) / 60
    if left_min < 0:
        return f"{what} should have begun {-left_min:.0f} min ago."
    return f"{what} must begin within {left_min:.0f} min."
