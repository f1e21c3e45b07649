"""The state of certified energy (SOCE), as measured and as read from the vehicle."""

from evcell_sequences.gtr.rounding import as_written, rounded, significant


def measured_soce_percent(ube_measured_wh: float, ube_certified_wh: float) -> float:
    """§6.3.2. Neither it nor the measured UBE is rounded."""
    return min(100.0, float(100 * as_written(ube_measured_wh) / as_written(ube_certified_wh)))


def on_board_soce_percent(soce_read_percent: float) -> int:
    """§5.1: a monitor's value is used as the nearest whole number from 0 to 100."""
    return min(100, max(0, int(rounded(soce_read_percent))))


def certified_ube_wh(ube_wh: float, *, stated_in_kwh: bool = False) -> float:
    """Annex 3: a whole number of Wh, or three significant figures of kWh."""
    return significant(ube_wh, 3) if stated_in_kwh else rounded(ube_wh)
