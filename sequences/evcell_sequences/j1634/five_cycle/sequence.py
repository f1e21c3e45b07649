"""The five tests as one campaign: FTP, HFEDS and US06, then the SC03, then the cold FTP."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from evcell_drivers.roles import Reason, Role
from evcell_sequences.engine import State
from evcell_sequences.findings import Check, Findings
from evcell_sequences.j1634.conditions import J1634Sequence
from evcell_sequences.j1634.drive_stops import object_to_stops
from evcell_sequences.j1634.five_cycle import plans
from evcell_sequences.j1634.five_cycle.hot_and_cold import ColdPart, HotPart
from evcell_sequences.j1634.five_cycle.measured import adjustment, cold_totals, recompute_five_cycle
from evcell_sequences.j1634.five_cycle.params import FiveCycleParams
from evcell_sequences.j1634.five_cycle.part import Part
from evcell_sequences.j1634.five_cycle.presentation import FIVE_CYCLE
from evcell_sequences.j1634.five_cycle.sc03 import WHERE_TO_GET
from evcell_sequences.recompute import Samples
from evcell_sequences.run import Run
from evcell_sequences.steps.battery import BUS_TEMPERATURE
from evcell_sequences.steps.drive import DRIVE_ROLES


class FiveCycle(J1634Sequence[FiveCycleParams]):
    title = "Five-cycle test, for the label's adjustment factor"
    params_type = FiveCycleParams
    presentation = FIVE_CYCLE
    roles = DRIVE_ROLES | {Role.AC_METER, Role.AMBIENT}
    other_rooms = (plans.HOT_ROOM, plans.COLD_ROOM)

    def __init__(self, run: Run[FiveCycleParams]) -> None:
        super().__init__(run)
        self._hot, self._cold = HotPart(run), ColdPart(run)
        self._parts: list[Part] = [self._hot, self._cold]
        if run.params.room_bags is None:
            conditioned = run.params.thermal_conditioning
            self._parts.insert(0, Part(run, plans.room_legs(), conditioned=conditioned))

    def objection(self) -> Reason | None:
        params = self.run.params
        if params.sc03 is None:
            return Reason("bad-params", WHERE_TO_GET)
        carries_ube = params.conditions_for_cold and params.cold_test == "two-udds"
        if carries_ube and not self.run.has(BUS_TEMPERATURE):
            return Reason(
                "missing-role",
                f"With thermal conditioning, cold_test=two-udds needs {BUS_TEMPERATURE} to show "
                "that the UBE carries over (§B.2.1), and this cell lacks it.",
            )
        return object_to_stops(self.run)

    def procedure(self) -> list[State]:
        return [state for part in self._parts for state in part.states()]

    def findings(self) -> Findings:
        parts, measured = self._parts, self._measured()
        found = adjustment(self.run.params, measured)
        if "cold_dc_wh" not in measured:  # bags that are still to come have not failed
            found.checks[0] = replace(found.checks[0], measured=None)
        drives = [drive for part in parts for drive in (part.prep, part.dyno) if drive]
        return Findings(
            [
                *self.condition_checks(),
                *(c for part in parts for c in part.checks()),
                *found.checks,
            ],
            {key: value for key, value in (found.results | measured).items() if value != []},
            [span for part in parts for span in part.dyno.energy_spans],
            next((drive.improper_end for drive in drives if drive.improper_end), None),
        )

    def _measured(self) -> dict[str, Any]:
        params, cold = self.run.params, self._cold
        measured: dict[str, Any] = {
            key: [row for part in self._parts for row in part.rows(key)]
            for key in ("phases", "j2951")
        }
        measured["metered"] = self._hot.metered("sc03") + cold.metered("cold")
        measured["rules"] = params.rules
        if cold.battery_c is not None:
            measured["cold_battery_c"] = cold.battery_c
        if ending := cold.dyno.ending:
            measured["ended_by"] = ending.reason.code
        if cold.dyno.span and (params.cold_test == "two-udds" or cold.dyno.check_ending().passed):
            measured |= cold_totals(measured["phases"], params.rules)
        return measured

    @classmethod
    def recompute(cls, result: Mapping[str, Any], samples: Samples) -> list[Check]:
        return recompute_five_cycle(result, samples)
