"""The dynamometer part of the SMCT (§9.3.3, §9.3.4)."""

from evcell_drivers.roles import Role
from evcell_sequences.engine import State
from evcell_sequences.findings import Findings
from evcell_sequences.j1634.conditions import J1634Sequence
from evcell_sequences.j1634.dyno_part import DynoPart
from evcell_sequences.j1634.params import SmctDriveParams
from evcell_sequences.j1634.plans import smct_legs
from evcell_sequences.j1634.presentations import SMCT_DRIVE
from evcell_sequences.run import Run
from evcell_sequences.steps.drive import DRIVE_ROLES
from evcell_sequences.units import S_PER_H


class SmctDrive(J1634Sequence[SmctDriveParams]):
    title = "The seven dynamometer phases of the SMCT"
    params_type = SmctDriveParams
    presentation = SMCT_DRIVE
    roles = DRIVE_ROLES | {Role.AMBIENT}

    def __init__(self, run: Run[SmctDriveParams]) -> None:
        super().__init__(run)
        off_charge_s = -run.params.since_charge_h * S_PER_H
        self._dyno = DynoPart(run, smct_legs(run.params), lambda: off_charge_s)

    def procedure(self) -> list[State]:
        return self._dyno.states()

    def findings(self) -> Findings:
        dyno = self._dyno
        checks = [*self.condition_checks(), *dyno.checks()]
        return Findings(checks, dyno.results(), dyno.energy_spans)
