"""The prep DC discharge (§9.3.1.2, §9.3.2). Its energy is in no result."""

from evcell_drivers.roles import Role
from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Findings
from evcell_sequences.j1634.arithmetic import TimeForecast
from evcell_sequences.j1634.conditions import J1634Sequence
from evcell_sequences.j1634.depletion import Depletion
from evcell_sequences.j1634.ending import check_prep_ending
from evcell_sequences.j1634.params import DischargeParams
from evcell_sequences.j1634.presentations import PREP_DISCHARGE
from evcell_sequences.j1634.review import Review
from evcell_sequences.run import Run
from evcell_sequences.steps.battery import BUS_SOC
from evcell_sequences.steps.counters import PORT_WH
from evcell_sequences.steps.port import PORT_ROLES


class PrepPart(Depletion):
    restart = Restart.ON_RESUME  # only its end counts

    @property
    def depleted(self) -> bool:
        return check_prep_ending(self.ending).passed

    def findings(self) -> Findings:
        return self._judged(check_prep_ending(self.ending), results={})

    def forecast(self) -> TimeForecast:
        """From a full pack, unless the vehicle has told its state of charge."""
        params = self._run.params
        bus_percent = self._run.value(BUS_SOC)
        soc_percent = self._kept.first.soc_percent if self._kept.first else bus_percent
        used_wh = 0 if soc_percent is None else params.ube_estimated_wh * (1 - soc_percent / 100)
        return TimeForecast(params.ube_estimated_wh, 0, used_wh, params.parasitic_estimated_w)


class PrepDischarge(J1634Sequence[DischargeParams]):
    title = "Prep discharge through the charge port, from any state of charge to empty"
    params_type = DischargeParams
    presentation = PREP_DISCHARGE
    roles = PORT_ROLES | {Role.AMBIENT}
    signals = (PORT_WH,)

    def __init__(self, run: Run[DischargeParams]) -> None:
        super().__init__(run)
        self._prep = PrepPart(run)

    def procedure(self) -> list[State]:
        return [*Review(self.run, self._prep.forecast, timed=False).states(), *self._prep.states()]

    def findings(self) -> Findings:
        findings = self._prep.findings()
        findings.checks[:0] = self.condition_checks()
        return findings
