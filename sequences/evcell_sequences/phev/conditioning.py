"""Moving the state of charge to its target, and seeing that it stays there."""

from collections import deque
from dataclasses import dataclass, field, replace

from evcell_drivers.roles import LoadLevel, Reason
from evcell_sequences.phev.approach import Approach
from evcell_sequences.phev.calls import Calls
from evcell_sequences.phev.desk import Desk, Question, Urgency
from evcell_sequences.phev.gauge import Gauge
from evcell_sequences.phev.loads import make_loading
from evcell_sequences.phev.movement import Movement
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.phev.plan import Plan
from evcell_sequences.phev.table import Row, Table, read_row
from evcell_sequences.phev.vigil import Vigil, reported_battery_w
from evcell_sequences.run import Prompt, Reading, Run
from evcell_sequences.units import S_PER_H, say_duration

_MOST_TRIMS = 2
_FORECAST_AFTER_PERCENT = 1.0
_JUST_BEFORE_S = 2.0
_LONGEST_UNSEEN_S = 120.0  # time enough to walk from the vehicle to the console
_WAKE = "Switch its ignition on, with the cable in, so that its SOC can be read."


@dataclass
class Progress:
    from_s: float | None = None  # when the load was first wanted
    to_s: float | None = None  # when it last went off, or the present while it is on
    first: Reading | None = None  # of the state of charge
    last: Reading | None = None
    estimate_percent: float | None = None  # finer than that reading, and of its moment
    left_on: str | None = None  # a load that only the operator can switch off
    trims: int = 0
    shortfall: Reason | None = None
    table: Table = field(default_factory=Table)


class Conditioning:
    """Make it once the gauge has started."""

    def __init__(self, run: Run[PhevParams], plan: Plan, gauge: Gauge, progress: Progress) -> None:
        self.load = make_loading(run, plan)
        self.vigil = Vigil(run)
        self._run = run
        self._plan = plan
        self._gauge = gauge
        self._progress = progress
        self._level = self._wanted = LoadLevel.OFF
        self._entered_s = progress.from_s = progress.to_s = run.now_s
        self._rates = {level: plan.rate(run.params, level) for level in LoadLevel}  # as last known
        self._calls = Calls(run)
        self._movement = Movement(run.params, plan.flow, gauge.tracker, run.now_s)
        progress.first = progress.last = gauge.tracker.last
        self._note("start")
        self._recent = deque(progress.table.rows[-1:], maxlen=2)

    @property
    def approach(self) -> Approach:
        tracker = self._gauge.tracker
        soc_percent, step_percent = tracker.estimate(self._run.now_s), tracker.step_percent or 0
        return Approach(
            self._run.params, self._plan, self._level, soc_percent, tracker.rate, step_percent
        )

    def expected_s(self) -> float:
        """For the whole of `move`."""
        return self._run.now_s - self._entered_s + self.approach.remaining_s if self._wanted else 0

    def row(self, note: str) -> Row:
        return read_row(
            self._run,
            self._gauge.tracker.last.value,
            duration_s=self._elapsed_s,
            level=self._level,
            load_w=self.load.measured_w,
            note=note,
        )

    def row_just_before(self) -> Row:
        """The present time, with the readings of a moment that an engine had not yet changed."""
        now = self.row("")
        return replace(self._recent[0], utc=now.utc, duration_s=now.duration_s)

    async def move(self) -> None:
        run, load, progress = self._run, self.load, self._progress
        run.need(*load.roles)
        self.vigil.resume()
        self._movement.restart(run.now_s)
        self._calls = Calls(run)
        gently = progress.trims and self._plan.tapers(run.params)
        self._wanted = LoadLevel.REDUCED if gently else LoadLevel.FULL
        self._entered_s, began_at = run.now_s, None
        with Desk(run) as desk:
            while True:
                desk.collect()
                self._follow_load()
                self._look()
                self._movement.require_no_setback()
                # Until a charge has begun, the 12 V battery carries the vehicle alone.
                if self._plan.needs_ready or self._gauge.tracker.measured:
                    run.watch_lv(run.params.min_lv_voltage_v)
                self._wanted = min(self._wanted, self._level_called_for())
                began_at = began_at or self._wanted
                await load.steer(self._wanted)
                self._follow_load()
                progress.to_s = run.now_s
                progress.left_on = load.name if load.left_to_operator else None
                if not (self._wanted or load.left_to_operator):
                    return
                self._call_operator(began_at)
                desk.put(load.question(), self._gauge.question(self.approach.remaining_s))
                await run.changed()

    async def settle(self) -> bool:
        """Say whether the state of charge has fallen short, so that the load is wanted again."""
        run, progress = self._run, self._progress
        self.vigil.resume()
        until_s = run.now_s + run.params.settle_s
        while run.now_s < until_s:
            await run.changed()
            self._look(may_sleep=not self._plan.needs_ready)
        if self._gauge.asleep and not self._plan.needs_ready:
            await run.ask(Prompt("ignition-on", f"The vehicle has gone to sleep. {_WAKE}"))
        await self._gauge.confirm()
        self._look("settled")
        may_trim = self._plan.needed and not progress.shortfall and progress.trims < _MOST_TRIMS
        if trim := may_trim and self.approach.falls_short:
            progress.trims += 1
        return trim

    async def ask_watching(self, prompt: Prompt) -> str:
        """The vehicle drains its pack until it is switched off, so the last reading counts."""
        run, gauge, answers = self._run, self._gauge, list[str]()
        with Desk(run) as desk:
            while True:
                desk.collect()
                answer = answers.pop() if answers else None
                if answer and (answer != prompt.choices[0] or gauge.take_answer()):
                    self._look("powered down", may_sleep=True)
                    return answer
                self._look(may_sleep=True)
                if self._plan.needs_ready and not gauge.asleep:
                    self._calls.if_past_target(self.approach, "Switch the vehicle off now.")
                desk.put(Question(gauge.asking_too(prompt), answers.append, Urgency.NOW))
                await run.changed()

    async def reread_if_unseen(self) -> bool:
        """Silence does not show that a ready vehicle was off. Say whether it was woken again."""
        run = self._run
        unseen_s = max(run.now_s - self._gauge.tracker.last.time_s, self.vigil.engine_unseen_s)
        if not self._plan.needs_ready or unseen_s <= _LONGEST_UNSEEN_S:
            return False
        self.vigil.give_up_engine()
        text = f"The vehicle was silent for {say_duration(unseen_s)} before that answer. {_WAKE}"
        await run.ask(Prompt("ignition-on", text))
        await self._gauge.confirm()
        self._movement.restart(run.now_s)
        self._look("read again", may_sleep=True)
        return True

    @property
    def _elapsed_s(self) -> float:
        return self._run.now_s - (self._progress.from_s or 0.0)

    def _note(self, note: str) -> None:
        self._progress.table.rows.append(self.row(note))

    def _look(self, note: str = "", *, may_sleep: bool = False) -> None:
        progress, tracker = self._progress, self._gauge.tracker
        self._gauge.update(may_sleep=may_sleep)
        # A vehicle that is not ready may let its other units sleep, and cannot start its engine.
        self.vigil.update(may_sleep=may_sleep or not self._plan.needs_ready)
        before, progress.last = progress.last, tracker.last
        progress.estimate_percent = tracker.estimate(tracker.last.time_s)
        self._require_movement()
        if self._elapsed_s - self._recent[-1].duration_s >= _JUST_BEFORE_S:
            self._recent.append(self.row(""))
        if tracker.sampling.sees_steps:
            due = not may_sleep and progress.table.claim_slot(self._elapsed_s, progress.last.value)
        else:
            due = progress.last is not before  # the entries keep the schedule
        if due or note:
            self._note(note)

    def _require_movement(self) -> None:
        run, gauge = self._run, self._gauge
        off = not self._level or (self.load.may_be_off_unannounced and self.approach.in_band)
        if off and not self._plan.needs_ready:
            self._movement.restart(run.now_s)
        elif off and gauge.asleep:  # the vehicle may be off by now
            self._movement.require(run.now_s, 0.0, None)
        else:
            rate = self._rates[LoadLevel.OFF] if off else gauge.tracker.rate
            self._movement.require(run.now_s, rate, reported_battery_w(run))

    def _follow_load(self) -> None:
        level, tracker, params = self.load.level, self._gauge.tracker, self._run.params
        if level is self._level:
            return
        if self._level and tracker.measured:
            self._rates[self._level] = tracker.rate
            if self._level is LoadLevel.FULL:
                self._rates[LoadLevel.REDUCED] = self._plan.reduced_rate(params, tracker.rate)
        self._note(f"load to {level.name.lower()}")  # the readings are still the old level's
        self._level = level
        if not level:
            self._wanted = level  # in the manual procedure, that was the operator's decision
        tracker.expect(self._rates[level], self._run.now_s)

    def _level_called_for(self) -> LoadLevel:
        params, progress, soc = self._run.params, self._progress, self._gauge.tracker.last.value
        if self.load.refused:
            message = f"The vehicle ended the exchange at {params.say(soc)}. Check its own limits."
            progress.shortfall = Reason("vehicle-stopped", message)
        elif self._wanted and self._elapsed_s > params.time_limit_h * S_PER_H:
            message = f"The SOC was still at {params.say(soc)} after {params.time_limit_h:g} h."
            progress.shortfall = Reason("time-limit", message)
            self._calls.once("time-limit", message)
        self.load.at_once = progress.shortfall is not None
        return LoadLevel.OFF if progress.shortfall else self.approach.level_called_for

    def _call_operator(self, began_at: LoadLevel) -> None:
        approach, load, wanted = self.approach, self.load, self._wanted
        began_gently = wanted is began_at is LoadLevel.REDUCED
        if self._plan.automation == "semi-automated" and not (load.at_once or began_gently):
            self._calls.ahead_of_target(approach, wanted, load.name)
        if load.left_to_operator:
            self._calls.if_past_target(approach, f"Switch off {load.name} now.")
        moved = abs(approach.soc_percent - self._plan.start_percent) > _FORECAST_AFTER_PERCENT
        if moved and wanted and self._gauge.tracker.measured:
            self._calls.if_too_slow(approach, self._elapsed_s)
