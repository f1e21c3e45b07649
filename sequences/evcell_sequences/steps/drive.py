"""Driving schedules on the dynamometer, with the pauses and soaks between them.

Each leg begins at the very reading with which the last one ended, so no energy falls between.
"""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial
from itertools import islice

from evcell_drivers.inputs import Model
from evcell_drivers.roles import Role
from evcell_sequences.engine import Pace, Restart, State
from evcell_sequences.findings import Span
from evcell_sequences.run import Countdown, DriveView, OffTrace, Prompt, Run
from evcell_sequences.schedules import Schedule
from evcell_sequences.series import Integral, Series
from evcell_sequences.steps.counters import (
    BATTERY_AH,
    BATTERY_WH,
    CounterWatch,
    require_counting,
    require_unbroken,
    restart_counters,
)
from evcell_sequences.tolerance import Excursion, ExcursionFinder
from evcell_sequences.units import S_PER_H

DRIVE_ROLES = frozenset({Role.ANALYZER, Role.DYNO})
SPEED = "dyno.speed_mps"
_MOVING_MPS = 2.0
_EXCURSIONS_SHOWN = 100  # the newest, so that the view stays small and cheap
_OFFSET_W = 200.0  # what a current sensor's zero error might count, in a car that is off


class LegKind(StrEnum):
    PHASE = "phase"
    PAUSE = "pause"  # key on
    SOAK = "soak"  # key off


@dataclass(frozen=True)
class Leg:
    name: str
    kind: LegKind
    duration_s: float
    schedule: Schedule | None = None
    longest_s: float | None = None  # of a soak, which an operator ends

    @classmethod
    def phase(cls, name: str, schedule: Schedule) -> "Leg":
        return cls(name, LegKind.PHASE, schedule.duration_s, schedule)


@dataclass(frozen=True)
class Totals:
    name: str
    span: Span
    distance_m: float
    dc_wh: float
    dc_ah: float


@dataclass(frozen=True)
class DrivenLeg:
    kind: LegKind
    totals: Totals
    bags: tuple[Totals, ...] = ()
    excursions: tuple[Excursion, ...] = ()
    bus_apart_percent: float | None = None  # the analyzer's energy from the vehicle's own


@dataclass
class _Kept:
    driven: list[DrivenLeg] = field(default_factory=list)
    # Where the last leg ended, which is all that a soak needs.
    end_s: float = 0.0
    at_end: dict[str, float] = field(default_factory=dict)
    keyed_off: bool = False


class _BusComparison:
    """On the dyno, the vehicle's own measurement is the only witness of the analyzer.

    Both powers are taken at the same moments, so that what happens between them cancels.
    """

    def __init__(self) -> None:
        self._analyzer, self._bus = Integral(), Integral()

    def look(self, run: Run[Model]) -> None:
        power = run.latest("analyzer.battery_power_w")
        voltage_v, current_a = (
            run.value("vehicle_bus.voltage_v"),
            run.value("vehicle_bus.current_a"),
        )
        if power and voltage_v is not None and current_a is not None:
            self._analyzer.add(power.time_s, power.value)
            self._bus.add(power.time_s, voltage_v * current_a)

    def apart_percent(self, dc_wh: float) -> float | None:
        """None unless the bus spoke for most of that energy."""
        if not self._analyzer.total / S_PER_H > dc_wh / 2 > 0:
            return None
        return 100 * abs(self._bus.total / self._analyzer.total - 1)


class _Record:
    """Speed and the two counters, from the start of one leg."""

    def __init__(self, start_s: float, values: dict[str, float]) -> None:
        self.start_s = start_s
        self.series = {signal: Series([(start_s, value)]) for signal, value in values.items()}

    @property
    def end_s(self) -> float:
        return min(series.end_s for series in self.series.values())

    def at(self, time_s: float) -> dict[str, float]:
        return {signal: series.at(time_s) for signal, series in self.series.items()}

    def totals(self, name: str, start_s: float, end_s: float) -> Totals:
        energy, charge = self.series[BATTERY_WH], self.series[BATTERY_AH]
        return Totals(
            name,
            Span(start_s, end_s),
            self.series[SPEED].integral(start_s, end_s),
            energy.at(end_s) - energy.at(start_s),
            charge.at(end_s) - charge.at(start_s),
        )


class Drive:
    def __init__(self, run: Run[Model], legs: Iterable[Leg]) -> None:
        self._run = run
        self.legs = list(legs)
        self._kept = run.keep("drive", _Kept)
        self.driven = self._kept.driven
        self._record = _Record(0.0, {})
        self._finder: ExcursionFinder | None = None  # of the phase that is being driven

    @property
    def start_s(self) -> float | None:
        return self.driven[0].totals.span.start_s if self.driven else None

    @property
    def span(self) -> Span | None:
        """From the first key-on to the end of the last leg, once that is driven."""
        if len(self.driven) < len(self.legs):
            return None
        return Span(self.driven[0].totals.span.start_s, self.driven[-1].totals.span.end_s)

    def states(self) -> list[State]:
        key_on = State(
            "key-on",
            "Starting the vehicle",
            self._start,
            needs=tuple(DRIVE_ROLES),
            restart=Restart.GOES_ON,
        )
        return [key_on, *map(self._state, self.legs)]

    def _state(self, leg: Leg) -> State:
        soak = leg.kind is LegKind.SOAK
        self._run.show_drive(leg.name.lower(), partial(self._view, leg))
        return State(
            leg.name.lower(),
            f"Driving {leg.name}" if leg.schedule else f"Key-{'off' if soak else 'on'} {leg.kind}",
            partial(self._soak if soak else self._drive, leg),
            needs=tuple(DRIVE_ROLES),
            pace=Pace.REST if soak else Pace.DRIVE,
            restart=Restart.GOES_ON if soak else Restart.ENDS,  # the analyzer counts without us
            expected_s=lambda: leg.duration_s,
        )

    def _view(self, leg: Leg) -> DriveView:
        # Only a soak outlives the daemon, so only its start must be a kept one.
        start_s = self._kept.end_s if leg.kind is LegKind.SOAK else self._record.start_s
        end_s, latest_s = start_s + leg.duration_s, start_s + (leg.longest_s or leg.duration_s)
        coming = (each for each in self.legs[self.legs.index(leg) + 1 :] if each.schedule)
        following = next(coming, None)
        found = [(d.totals.name, d.totals.span.start_s, d.excursions) for d in self.driven]
        if self._finder:
            found.append((leg.name, start_s, self._finder.excursions))
        newest_first = (
            OffTrace(phase, from_s + each.start_s, each.duration_s, each.is_violation)
            for phase, from_s, excursions in reversed(found)
            for each in reversed(excursions)
        )
        return DriveView(
            phase=leg.name,
            kind=leg.kind.value,
            schedule=leg.schedule.name if leg.schedule else None,
            start_s=start_s,
            soak=None if leg.schedule else Countdown(start_s, end_s, latest_s),
            next_phase=following.name if following else None,
            next_schedule=following.schedule.name if following and following.schedule else None,
            excursions=list(islice(newest_first, _EXCURSIONS_SHOWN))[::-1],
        )

    async def _start(self) -> None:
        await self._ask_for_key_on()
        await restart_counters(self._run)
        self._record = await self._read_now()

    async def _ask_for_key_on(self) -> None:
        text = "Fans on. Switch the vehicle on as you answer: the trace starts at once."
        await self._run.ask(Prompt("key-on", text, ("start",)))

    async def _read_now(self) -> _Record:
        signals = (BATTERY_WH, BATTERY_AH, SPEED)
        readings = await self._run.read(*signals)
        require_counting(self._run)
        values = {signal: r.value for signal, r in zip(signals, readings, strict=True)}
        return _Record(readings[0].time_s, values)

    async def _drive(self, leg: Leg) -> None:
        record = self._record
        start_s, end_s = record.start_s, record.start_s + leg.duration_s
        finder = None
        if leg.schedule:
            finder = self._finder = ExcursionFinder(leg.schedule)
            self._run.show_trace(leg.name, leg.schedule, start_s)
        counters, bus = CounterWatch(self._run, BATTERY_WH), _BusComparison()
        while record.end_s < end_s:
            await self._run.changed()
            counters.check(energy_flows=(self._run.value(SPEED) or 0) > _MOVING_MPS)
            bus.look(self._run)
            for signal, series in record.series.items():
                reading = self._run.latest(signal)
                if reading and reading.time_s > series.end_s:
                    series.add(reading.time_s, reading.value)
                    if finder and signal == SPEED and reading.time_s <= end_s:
                        finder.add(reading.time_s - start_s, reading.value)
        bags = tuple(
            record.totals(bag.name, start_s + bag.start_s, start_s + bag.end_s)
            for bag in (leg.schedule.bags if leg.schedule else ())
        )
        totals = record.totals(leg.name, start_s, end_s)
        excursions = finder.excursions if finder else ()
        apart_percent = bus.apart_percent(totals.dc_wh) if finder else None
        self.driven.append(DrivenLeg(leg.kind, totals, bags, excursions, apart_percent))
        self._finder = None
        self._kept.end_s, self._kept.at_end = end_s, record.at(end_s)
        self._record = _Record(end_s, self._kept.at_end)

    async def _soak(self, leg: Leg) -> None:
        kept = self._kept
        if not kept.keyed_off:
            text = "Switch the vehicle off. Hood closed, fans off, foot off the brake."
            await self._run.ask(Prompt("key-off", text))
            kept.keyed_off = True
        await asyncio.sleep(kept.end_s + leg.duration_s - self._run.now_s)
        await self._ask_for_key_on()
        # Only the two ends are kept: an operator may stay away for any length of time.
        record = self._record = await self._read_now()
        after = record.at(record.start_s)
        before_wh = kept.at_end[BATTERY_WH]
        noise_wh = _OFFSET_W * (record.start_s - kept.end_s) / S_PER_H + 1
        require_unbroken(BATTERY_WH, before_wh, after[BATTERY_WH], noise=noise_wh)
        used = [after[name] - kept.at_end[name] for name in (BATTERY_WH, BATTERY_AH)]
        totals = Totals(leg.name, Span(kept.end_s, record.start_s), 0.0, *used)
        self.driven.append(DrivenLeg(leg.kind, totals))
        kept.keyed_off = False
