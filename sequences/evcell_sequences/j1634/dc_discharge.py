"""The off-dyno DC discharge on its own (§9.3.6; CRC E-142 Appendix A §7)."""

from evcell_drivers.roles import Role
from evcell_sequences.engine import State
from evcell_sequences.findings import Findings
from evcell_sequences.j1634.arithmetic import TimeForecast, check_test_time
from evcell_sequences.j1634.conditions import J1634Sequence, check_discharge_start
from evcell_sequences.j1634.depletion import Depletion
from evcell_sequences.j1634.ending import check_test_ending
from evcell_sequences.j1634.params import DcDischargeParams, DischargeParams
from evcell_sequences.j1634.review import Review
from evcell_sequences.run import Run
from evcell_sequences.steps.counters import PORT_WH
from evcell_sequences.steps.port import PORT_ROLES
from evcell_sequences.units import S_PER_H


def discharge_findings(depletion: Depletion, params: DischargeParams, dyno_h: float) -> Findings:
    """Judge the measured discharge that follows `dyno_h` on the dynamometer."""
    span, ending = depletion.span, depletion.ending
    results = depletion.results() | depletion.energies()
    y_actual_h = None
    if span and ending:
        y_actual_h = results["y_actual_h"] = dyno_h + span.duration_s / S_PER_H
        results["y_actual_basis"] = "dyno and discharge" if dyno_h else "discharge alone"
        results["ended_by"] = ending.reason.code
    ended = check_test_ending(ending, params.manufacturer_criteria)
    return Findings(
        [ended, check_test_time(y_actual_h, params.y_estimated_h)],
        results,
        [span] if span else [],
        ending.reason if ending and not ended.passed else None,
    )


class DcDischarge(J1634Sequence[DcDischargeParams]):
    title = "DC discharge through the charge port, to the 61 mph end of test"
    params_type = DcDischargeParams
    roles = PORT_ROLES | {Role.AMBIENT}
    signals = (PORT_WH,)

    def __init__(self, run: Run[DcDischargeParams]) -> None:
        super().__init__(run)
        self._depletion = Depletion(
            run, lambda: self._forecast().discharge_h(run.params.y_estimated_h)
        )

    def _forecast(self) -> TimeForecast:
        params = self.run.params
        return TimeForecast(
            params.ube_estimated_wh,
            params.dyno_time_h or 0,
            params.dyno_wh or 0,
            params.parasitic_estimated_w,
        )

    def states(self) -> list[State]:
        return [
            *self.pre_checks.states(),
            *Review(self.run, self._forecast).states(),
            *self._depletion.states(),
        ]

    def findings(self) -> Findings:
        params, span = self.run.params, self._depletion.span
        findings = discharge_findings(self._depletion, params, params.dyno_time_h or 0)
        findings.checks[:0] = self.condition_checks()
        if params.since_dyno_h is not None:
            start_s = span.start_s if span else None
            findings.checks.append(check_discharge_start(-params.since_dyno_h * S_PER_H, start_s))
        return findings
