"""When a DC discharge is over, and whether that was a proper end (§9.3.2, §9.3.6)."""

from dataclasses import dataclass

from evcell_drivers.roles import Reason
from evcell_sequences.findings import Check

END_OF_TEST = "end-of-test"
VEHICLE_STOPPED = "vehicle-stopped"
NEAR_EMPTY_PERCENT = 10.0
DEBOUNCE_S = 1.0


@dataclass(frozen=True, slots=True)
class Sample:
    """One moment of a discharge. The counters run from its start."""

    time_s: float
    battery_wh: float
    battery_ah: float
    port_wh: float
    port_ah: float
    voltage_v: float
    limit_w: float
    soc_percent: float | None = None
    temperature_c: float | None = None
    vehicle_stopped: bool = False
    reference_wh: float = 0.0  # the port's energy again, by the transducers


@dataclass(frozen=True)
class Floors:
    """The secondary stops, on the dynamometer as at the charge port (§7.2.5)."""

    min_voltage_v: float | None = None
    min_soc_percent: float | None = None
    max_temperature_c: float | None = None

    def met_by(
        self, voltage_v: float | None, soc_percent: float | None, temperature_c: float | None
    ) -> list[Reason]:
        met = []
        if _at_most(self.max_temperature_c, temperature_c):
            message = (
                f"The battery reached its limit of {self.max_temperature_c:g} °C. "
                "Let it cool, and check the vehicle's cooling."
            )
            met.append(Reason("battery-hot", message))
        if _at_most(voltage_v, self.min_voltage_v):
            message = f"The battery fell to its floor of {self.min_voltage_v:g} V."
            met.append(Reason("voltage-floor", message))
        if _at_most(soc_percent, self.min_soc_percent):
            message = f"The state of charge fell to its floor of {self.min_soc_percent:g} %."
            met.append(Reason("soc-floor", message))
        return met


@dataclass(frozen=True)
class Criteria:
    eot_power_w: float
    min_voltage_v: float
    min_soc_percent: float | None = None
    max_temperature_c: float | None = None

    def met_by(self, sample: Sample) -> list[Reason]:
        floors = Floors(self.min_voltage_v, self.min_soc_percent, self.max_temperature_c)
        met = floors.met_by(sample.voltage_v, sample.soc_percent, sample.temperature_c)
        if sample.limit_w < self.eot_power_w:
            message = f"The vehicle's power limit fell below {self.eot_power_w:.0f} W."
            met.insert(0, Reason(END_OF_TEST, message))
        return met


def _at_most(value: float | None, limit: float | None) -> bool:
    return value is not None and limit is not None and value <= limit


@dataclass(frozen=True)
class Ending:
    reason: Reason
    sample: Sample  # the first that met the criterion: the results are taken from it


class EndDetector:
    """A criterion must hold for a second, so that one odd message cannot end a test."""

    def __init__(self, criteria: Criteria) -> None:
        self._criteria = criteria
        self._pending: dict[str, Ending] = {}

    def add(self, sample: Sample) -> Ending | None:
        self._pending = {
            reason.code: self._pending.get(reason.code, Ending(reason, sample))
            for reason in self._criteria.met_by(sample)
        }
        earliest = min(self._pending.values(), key=lambda end: end.sample.time_s, default=None)
        if sample.vehicle_stopped:
            message = (
                f"The vehicle ended the discharge while it still offered {sample.limit_w:.0f} W, "
                f"above the threshold of {self._criteria.eot_power_w:.0f} W. "
                "Check its discharge mode and fault codes."
            )
            return earliest or Ending(Reason(VEHICLE_STOPPED, message), sample)
        if earliest and sample.time_s - earliest.sample.time_s >= DEBOUNCE_S:
            return earliest
        return None


def check_test_ending(ending: Ending | None, manufacturer_criteria: tuple[str, ...]) -> Check:
    proper = (END_OF_TEST, *manufacturer_criteria)
    code = ending.reason.code if ending else None
    return Check("end-of-test", "SAE J1634 §9.3.6", code in proper, code, " or ".join(proper))


def check_prep_ending(ending: Ending | None) -> Check:
    """Anything but heat may end a prep discharge, provided that the pack is then near empty."""
    limit = f"depleted, with SOC at most {NEAR_EMPTY_PERCENT:g} %"
    if ending is None:
        return Check("prep-depleted", "SAE J1634 §9.3.2", False, None, limit)
    code, soc_percent = ending.reason.code, ending.sample.soc_percent
    if soc_percent is None:
        depleted, measured = code in (END_OF_TEST, "voltage-floor"), code
    else:
        depleted = code != "battery-hot" and soc_percent <= NEAR_EMPTY_PERCENT
        measured = f"{code} at {soc_percent:g} %"
    return Check("prep-depleted", "SAE J1634 §9.3.2", depleted, measured, limit)
