"""The temperature of the room."""

from evcell_drivers.inputs import Model
from evcell_sequences.findings import Check, check_between
from evcell_sequences.run import Run

AMBIENT = "ambient.temperature_c"
SOAK_ROOM_C = (20, 30)


def room_checks(run: Run[Model], clause: str) -> list[Check]:
    """For a sequence that has `AMBIENT` among its tracked signals."""
    lowest_c, highest_c = run.extremes(AMBIENT) or (None, None)
    return [
        check_between("ambient-lowest", clause, lowest_c, "°C", least=SOAK_ROOM_C[0]),
        check_between("ambient-highest", clause, highest_c, "°C", most=SOAK_ROOM_C[1]),
    ]
