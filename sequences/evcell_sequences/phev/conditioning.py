"""Moving the state of charge to its target, and seeing that it stays there."""

from dataclasses import dataclass, field

from evcell_drivers.roles import LoadLevel, Reason
from evcell_sequences.phev.approach import Approach
from evcell_sequences.phev.desk import Desk, Question, Urgency
from evcell_sequences.phev.gauge import Gauge
from evcell_sequences.phev.loads import make_loading
from evcell_sequences.phev.params import PhevParams
from evcell_sequences.phev.plan import Plan
from evcell_sequences.phev.table import Row, Table, read_row
from evcell_sequences.phev.vigil import Vigil, require_movement
from evcell_sequences.run import Prompt, Reading, Run
from evcell_sequences.units import S_PER_H, say_duration

_MOST_TRIMS = 2
_FORECAST_AFTER_PERCENT = 1.0


@dataclass
class Progress:
    from_s: float | None = None  # when the load was first wanted
    to_s: float | None = None  # when it last went off, or the present while it is on
    first: Reading | None = None  # of the state of charge
    last: Reading | None = None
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
        self._warned: set[str] = set()
        progress.first = progress.last = gauge.tracker.last
        self._note("start")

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

    async def move(self) -> None:
        run, load = self._run, self.load
        run.need(*load.roles)
        run.watch_lv(run.params.min_lv_voltage_v)
        self.vigil.resume()
        gently = self._progress.trims and self._plan.tapers(run.params)
        self._wanted = LoadLevel.REDUCED if gently else LoadLevel.FULL
        self._entered_s = run.now_s
        with Desk(run) as desk:
            while True:
                desk.collect()
                self._follow_load()
                self._look()
                self._progress.to_s = run.now_s
                if self._level and not (self.load.may_be_off_unannounced and self._in_band):
                    require_movement(run.params, self._plan, self._gauge.tracker)
                self._wanted = min(self._wanted, self._level_called_for())
                await load.steer(self._wanted)
                self._follow_load()
                if not (self._wanted or load.left_to_operator):
                    return
                self._warn()
                desk.put(load.question(), self._gauge.question(self.approach.remaining_s))
                await run.changed()

    async def settle(self) -> bool:
        """Say whether the state of charge has fallen short, so that the load is wanted again."""
        run, progress = self._run, self._progress
        self.vigil.resume()
        until_s = run.now_s + run.params.settle_s
        while run.now_s < until_s:
            await run.changed()
            self._look()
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
                if self._plan.needs_ready:
                    self._warn_if_overshot("Switch the vehicle off now.")
                desk.put(Question(gauge.asking_too(prompt), answers.append, Urgency.NOW))
                await run.changed()

    @property
    def _elapsed_s(self) -> float:
        return self._run.now_s - (self._progress.from_s or 0.0)

    @property
    def _in_band(self) -> bool:
        return abs(self.approach.to_go) <= self._run.params.tolerance_percent

    def _note(self, note: str) -> None:
        self._progress.table.rows.append(self.row(note))

    def _look(self, note: str = "", *, may_sleep: bool = False) -> None:
        progress, gauge = self._progress, self._gauge
        gauge.update(may_sleep=may_sleep)
        if not may_sleep:
            self.vigil.update()
        before, progress.last = progress.last, gauge.tracker.last
        if gauge.tracker.sampling.sees_steps:
            due = not may_sleep and progress.table.claim_slot(self._elapsed_s, progress.last.value)
        else:
            due = progress.last is not before  # the entries keep the schedule
        if due or note:
            self._note(note)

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
            advice = f" Switch off {self.load.name}." if self.load.left_to_operator else ""
            self._alert_once("time-limit", message + advice)
        return LoadLevel.OFF if progress.shortfall else self.approach.level_called_for

    def _warn(self) -> None:
        params, approach = self._run.params, self.approach
        if self._plan.automation == "semi-automated" and self._level:
            self._call_operator(approach)
        if self.load.left_to_operator:
            self._warn_if_overshot(f"Switch off {self.load.name} now.")
        moved = abs(approach.soc_percent - self._plan.start_percent) > _FORECAST_AFTER_PERCENT
        total_h = (self._elapsed_s + approach.remaining_s) / S_PER_H
        if (
            moved
            and self._gauge.tracker.measured
            and self._wanted
            and total_h > params.time_limit_h
        ):
            self._alert_once(
                "time-limit-at-risk",
                f"At the measured rate the target takes {say_duration(total_h * S_PER_H)}, and the "
                f"limit is {params.time_limit_h:g} h. Add load, or abort and take a faster method.",
            )

    def _call_operator(self, approach: Approach) -> None:
        if self._progress.shortfall or not approach.near:
            return
        code, advice = {
            LoadLevel.FULL: ("target-near", "Be ready to switch off {}."),
            LoadLevel.REDUCED: ("reduce-load", "Turn down {} now."),
            LoadLevel.OFF: ("stop-load", "Switch off {} then."),
        }[self._wanted]
        if self._wanted is not LoadLevel.REDUCED or self._level is LoadLevel.FULL:
            away = f"The target is about {say_duration(approach.stop_in_s)} away."
            self._alert_once(code, f"{away} {advice.format(self.load.name)}")

    def _warn_if_overshot(self, advice: str) -> None:
        if self.approach.overshot:
            where = self._run.params.say(self._gauge.tracker.last.value)
            self._alert_once("target-passed", f"The SOC is past its target, at {where}. {advice}")

    def _alert_once(self, code: str, message: str) -> None:
        if (key := f"{code} {self._progress.trims}") not in self._warned:
            self._warned.add(key)
            self._run.alert(code, message)
