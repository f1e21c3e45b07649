"""What every method's test must keep to: the battery's temperature, and the rate of recording."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from evcell_drivers.roles import Role
from evcell_sequences.findings import Check, Findings, Span, check_between
from evcell_sequences.gtr.params import CampaignParams
from evcell_sequences.run import Run
from evcell_sequences.steps.battery import BUS_TEMPERATURE
from evcell_sequences.steps.counters import BATTERY_WH
from evcell_sequences.steps.room import AMBIENT

RATE_HZ = 20
_MISSED_SHARE = 0.01  # of the readings; a clock's jitter alone would otherwise decide
_LONGEST_BLIND_S = 60.0


@dataclass
class _Kept:
    readings: int = 0
    first_s: float | None = None
    last_s: float = 0.0
    coolest_c: float | None = None
    hottest_c: float | None = None
    temperature_seen_s: float | None = None
    longest_blind_s: float = 0.0
    room_at_start_c: float | None = None
    room_at_end_c: float | None = None


class TestWatch:
    def __init__(
        self, run: Run[CampaignParams], span: Callable[[], Span | None], over: Callable[[], bool]
    ) -> None:
        self._run = run
        self._span = span
        self._over = over
        self._kept = run.keep("test-watch", _Kept)

    def look(self) -> None:
        """Call it on each reading during the method's test states."""
        run, kept = self._run, self._kept
        counter = run.latest(BATTERY_WH)
        if counter is None or counter.time_s <= kept.last_s or self._span() is None or self._over():
            return
        if kept.first_s is None:
            kept.first_s = kept.temperature_seen_s = counter.time_s
            kept.room_at_start_c = run.value(AMBIENT)
        kept.readings, kept.last_s = kept.readings + 1, counter.time_s
        kept.room_at_end_c = run.value(AMBIENT)
        self._note_temperature(counter.time_s, run.value(BUS_TEMPERATURE))

    def _note_temperature(self, time_s: float, battery_c: float | None) -> None:
        kept = self._kept
        if battery_c is None:
            blind_s = time_s - (kept.temperature_seen_s or time_s)
            kept.longest_blind_s = max(kept.longest_blind_s, blind_s)
            return
        kept.temperature_seen_s = time_s
        kept.coolest_c = battery_c if kept.coolest_c is None else min(kept.coolest_c, battery_c)
        kept.hottest_c = battery_c if kept.hottest_c is None else max(kept.hottest_c, battery_c)

    @property
    def _rate_hz(self) -> float | None:
        """Of new readings. Polling an analyzer faster than it updates gives no more of them."""
        kept = self._kept
        if kept.first_s is None or kept.readings < 2:
            return None
        polled_hz = (kept.readings - 1) / (kept.last_s - kept.first_s)
        return min(polled_hz, self._run.update_hz(Role.ANALYZER))

    def findings(self) -> Findings:
        results: dict[str, Any] = {}
        checks = self._temperature_checks()
        if (rate_hz := self._rate_hz) is not None:
            results = {
                "recording_rate_hz": rate_hz,
                "recording_rate_judged": not self._run.in_virtual_time,
                "room_at_start_c": self._kept.room_at_start_c,
                "room_at_end_c": self._kept.room_at_end_c,
            }
        if not self._run.in_virtual_time:
            least_hz = RATE_HZ * (1 - _MISSED_SHARE)
            clause = "UN GTR Annex 3 §1.2"
            checks.append(check_between("recording-rate", clause, rate_hz, "Hz", least=least_hz))
        return Findings(checks, results)

    def _temperature_checks(self) -> list[Check]:
        kept, params = self._kept, self._run.params
        clause, watched = params.clause("2.1"), kept.longest_blind_s <= _LONGEST_BLIND_S
        coolest_c, hottest_c = (kept.coolest_c, kept.hottest_c) if watched else (None, None)
        least_c, most_c = params.min_battery_temperature_c, params.max_battery_temperature_c
        return [
            check_between("battery-lowest", clause, coolest_c, "°C", least=least_c),
            check_between("battery-highest", clause, hottest_c, "°C", most=most_c),
        ]
