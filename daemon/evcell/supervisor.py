"""The supervisor: takes commands, runs one sequence at a time, and sees every run to its end."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import structlog

from evcell import plugins
from evcell.active_run import ActiveRun, Cue
from evcell.cell import Cell
from evcell.commands import Abort, Answer, Command, Refusal, Request, Reset, Start
from evcell.guard.situation import Watch
from evcell.journal import Journal
from evcell.replies import Replies
from evcell.results import Outcome, result_document
from evcell.status import Status
from evcell.store import Document
from evcell_drivers.inputs import InputError, Model, validate
from evcell_drivers.roles import Reason
from evcell_sequences.engine import Pace
from evcell_sequences.findings import Findings

log = structlog.get_logger()

_STOPPED = Reason("daemon-stopped", "The daemon was told to stop.")
_DIED = Reason("daemon-died", "The daemon died during a run. Inspect the cell, then reset it.")


@dataclass(frozen=True)
class Simulation:
    """What a simulated cell adds to a real one."""

    cue: Cue
    fill_params: Callable[[type[Model], Document], Document]
    truth: Callable[[Document, float], Document] | None = None  # (result, the run's start)


class Supervisor:
    def __init__(self, cell: Cell, journal: Journal, simulation: Simulation | None = None) -> None:
        self.run: ActiveRun | None = None
        self._cell = cell
        self._guard = cell.guard
        self._journal = journal
        self._recorder = journal.recorder
        self._store = journal.recorder.store
        self._simulation = simulation
        self._sequences = plugins.sequences()
        self._replies = Replies(journal.recorder, cell.config.cell, self._carry_out)
        self._unsaved_results: list[Document] = []
        self._closing = False
        self._persistent = False
        self._conduct: asyncio.Task[None] | None = None
        self._status = Status(cell, journal, simulated=simulation is not None)
        cell.on_beat = self._beat
        self._guard.on_trip = self._tripped
        self._guard.on_alert = self._alert
        self._recorder.on_failure = self._guard.trip

    @asynccontextmanager
    async def running(self, *, persistent: bool) -> AsyncIterator[None]:
        """Make the cell safe, serve, and make it safe again.

        A `persistent` cell outlives the process, so its latch and its unfinished runs do too.
        """
        try:
            async with self._cell.running():
                try:
                    if persistent:
                        await self._recall_latch()
                    await self._guard.secure()
                    if persistent:
                        await self._recover()
                    self._publish_state()
                    yield
                finally:
                    await self._close()
        finally:
            await self._recorder.close()

    async def _recall_latch(self) -> None:
        if latch := await self._recorder.call(self._store.latch, self._cell.config.cell):
            self._guard.latched = Reason(**latch)
        self._persistent = True
        self._save_latch()  # the first polls may have tripped already

    async def _recover(self) -> None:
        cell = self._cell.config.cell
        for record in await self._recorder.call(self._store.unfinished_runs, cell):
            result = result_document(record, Outcome.INTERRUPTED, _DIED, Findings())
            self._recorder.write(self._store.finish_run, result)
            self._guard.trip(_DIED)
        if last := await self._recorder.call(self._store.last_result, cell):
            self._status.publish_result(last)

    async def _close(self) -> None:
        self._closing = True
        self._stop(Outcome.INTERRUPTED, _STOPPED)
        async with self._replies.turn:
            await (self._conduct or self._guard.secure())
            await self._save_results()

    # Commands

    async def handle(self, request: Request) -> Document:
        return await self._replies.to(request)

    async def _carry_out(self, command: Command) -> Document:
        match command:
            case _ if self._closing:
                raise Refusal("stopping", "The daemon is stopping.")
            case Start():
                return await self._start(command)
            case Reset():
                await self._reset(command)
                return {}
            case Answer() if self.run:
                self.run.answer(command)
                return {"run_id": self.run.run_id}
            case Abort() if self.run:
                self.run.event("abort", operator=command.operator)
                self._stop(Outcome.ABORTED, Reason("aborted", f"Aborted by {command.operator}."))
                return {"run_id": self.run.run_id}
            case Answer() | Abort():
                raise Refusal("no-run", "No run is going.")
            case _:
                raise Refusal("not-resumable", "No run is waiting to be resumed. Start a new one.")

    def prepare(self, name: str, params: Document) -> ActiveRun:
        """Check that a run could start, and change nothing."""
        try:
            sequence_type = self._sequences.get(name)
        except InputError as error:
            raise Refusal("unknown-sequence", f"sequence: {error}") from None
        missing = [
            f"devices.{role}" for role in sorted(sequence_type.roles - self._cell.devices.keys())
        ]
        missing = missing or [s for s in sequence_type.signals if s not in self._cell.board.values]
        if missing:
            raise Refusal(
                "missing-role", f"{name} needs {', '.join(missing)}, which this cell lacks"
            )
        simulation = self._simulation
        try:
            if simulation:
                params = simulation.fill_params(sequence_type.params_type, params)
            checked = validate(sequence_type.params_type, params, under="params")
        except InputError as error:
            raise Refusal("bad-params", str(error)) from None
        return ActiveRun(
            name,
            sequence_type,
            checked,
            cell=self._cell,
            journal=self._journal,
            cue=simulation.cue if simulation else None,
            on_change=self._publish_state,
        )

    async def _start(self, start: Start) -> Document:
        self._refuse_if_busy()
        if latched := self._guard.latched:
            raise Refusal("tripped", f"The cell is tripped, and needs a reset. {latched.message}")
        run = self.prepare(start.sequence, start.params)
        record = self._record_of(run, start.operator)
        try:
            await self._recorder.call(self._store.begin_run, record)
        except sqlite3.Error as error:
            raise Refusal("store-failed", f"The run cannot be recorded: {error}.") from None
        self.run, self._guard.permitted = run, True
        run.event("start", sequence=run.name, operator=start.operator)
        run.begin()
        self._conduct = asyncio.create_task(self._see_through(run, record))
        # Either may have come while the record was being written.
        if self._guard.latched:
            self._stop(Outcome.TRIPPED, self._guard.latched)
        if self._closing:
            self._stop(Outcome.INTERRUPTED, _STOPPED)
        self._publish_state()
        return {"run_id": run.run_id}

    def _refuse_if_busy(self) -> None:
        if self.run:
            raise Refusal("busy", f"The run {self.run.run_id} is still going.")

    async def _reset(self, reset: Reset) -> None:
        self._refuse_if_busy()
        if self._guard.latched is None:
            raise Refusal("not-tripped", "The cell is not tripped.")
        if failure := await self._save_results():
            raise Refusal("still-faulted", failure.message)
        if obstacle := await self._guard.reset():
            raise Refusal("still-faulted", obstacle.message)
        self._save_latch()
        self._event("reset", operator=reset.operator)
        self._publish_state()

    # The life of a run

    def _record_of(self, run: ActiveRun, operator: str) -> Document:
        config = self._cell.config.model_dump(mode="json")
        return {
            "run_id": run.run_id,
            "sequence": run.name,
            "simulated": self._simulation is not None,
            "cell": config["cell"],
            "operator": operator,
            "started_utc": self._journal.timestamp(),
            "params": run.params.model_dump(mode="json"),
            "software_version": version("evcell"),
            "instruments": {
                role.value: {
                    "identity": device.identity,
                    "calibration_due": config["devices"][role]["calibration_due"],
                }
                for role, device in self._cell.devices.items()
            },
            "config": config,
            "sample_columns": ["time_s", *self._cell.board.values],
        }

    def _stop(self, outcome: Outcome, reason: Reason) -> None:
        self._guard.permitted = False
        if self.run:
            self.run.cut_short(outcome, reason)

    async def _see_through(self, run: ActiveRun, record: Document) -> None:
        outcome, reason = await run.ended()
        self._guard.situation.watch = Watch()
        if outcome is Outcome.TRIPPED and reason and self._guard.latched is None:
            self._guard.trip(reason)
        await self._guard.secure()
        self._cell.want_pace(Pace.REST)
        run.sample()
        self._recorder.flush(run.run_id)
        await self._recorder.drain()
        result = self._result_of(run, record, outcome, reason)
        run.event("end", outcome=result["outcome"], valid=result["valid"], reason=result["reason"])
        self._unsaved_results.append(result)
        if failure := await self._save_results():
            result["alerts"].append(asdict(failure))
            log.error("result not stored", result=result)
            self._guard.trip(failure)
        self.run = self._conduct = None
        self._status.publish_result(result)
        self._publish_state()

    async def _save_results(self) -> Reason | None:
        """A result that the disk refuses is kept, and tried again at a reset and at the exit."""
        try:
            while self._unsaved_results:
                await self._recorder.call(self._store.finish_run, self._unsaved_results[0])
                del self._unsaved_results[0]
        except sqlite3.Error as error:
            message = f"The result is not stored: {error}. Free some space, and then reset."
            return Reason("store-failed", message)
        return None

    def _result_of(
        self, run: ActiveRun, record: Document, outcome: Outcome, reason: Reason | None
    ) -> Document:
        try:
            findings = run.sequence.findings()
        except Exception as error:
            log.exception("findings failed")
            findings = Findings()
            reason = reason or Reason("internal-error", f"The results failed with {error!r}.")
        result = result_document(record, outcome, reason, findings, run.alerts)
        result["params"] = run.params.model_dump(mode="json")  # with the operator's corrections
        result["ended_utc"] = self._journal.timestamp()
        if self._simulation and self._simulation.truth:
            result["truth"] = self._simulation.truth(result, run.start_s)
        return result

    def _tripped(self, reason: Reason) -> None:
        if self.run and self.run.ending and self.run.ending != (Outcome.TRIPPED, reason):
            self._alert(reason)  # too late to change the outcome, but the result must tell
        self._stop(Outcome.TRIPPED, reason)
        self._event("trip", **asdict(reason))
        self._save_latch()
        self._publish_state()

    def _save_latch(self) -> None:
        if self._persistent:
            latch = asdict(self._guard.latched) if self._guard.latched else None
            self._recorder.write(self._store.set_latch, self._cell.config.cell, latch)

    def _alert(self, reason: Reason) -> None:
        if self.run:
            self.run.alert(reason.code, reason.message)
        else:
            self._event("alert", **asdict(reason))

    def _event(self, kind: str, **fields: Any) -> None:
        if self.run:
            self.run.event(kind, **fields)
        else:
            self._journal.event(kind, None, None, **fields)

    def _beat(self) -> None:
        if self.run:
            self.run.sample()
        self._status.beat(self.run)

    def _publish_state(self) -> None:
        self._status.publish(self.run)
