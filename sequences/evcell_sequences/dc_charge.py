"""A DC charge to a state of charge, in the room conditions of SAE J1634 §4.3.1.

It prepares a vehicle. It is not that standard's recharge, which is from AC.
"""

from collections.abc import Mapping
from typing import Any

from evcell_drivers.roles import Role
from evcell_sequences.engine import State
from evcell_sequences.findings import Check, Findings, Span
from evcell_sequences.identified import Identified
from evcell_sequences.j1634.conditions import J1634Sequence
from evcell_sequences.j1634.presentations import DC_CHARGE
from evcell_sequences.j1634.recompute import LEAST_TOLERANCES
from evcell_sequences.recompute import Samples, check_counter, check_derived
from evcell_sequences.run import Run
from evcell_sequences.steps.counters import PORT_AH, PORT_WH
from evcell_sequences.steps.port import PORT_ROLES
from evcell_sequences.steps.port_charge import PortCharge, PortChargeParams
from evcell_sequences.units import S_PER_H


class DcChargeParams(PortChargeParams, Identified):
    pass


class DcCharge(J1634Sequence[DcChargeParams]):
    title = "DC charge through the charge port, to a state of charge"
    standard = "ISO 15118-20"
    params_type = DcChargeParams
    presentation = DC_CHARGE
    roles = PORT_ROLES | {Role.AMBIENT}
    signals = (PORT_WH,)

    def __init__(self, run: Run[DcChargeParams]) -> None:
        super().__init__(run)
        self._charge = PortCharge(run, lambda: run.params)

    def procedure(self) -> list[State]:
        return self._charge.states()

    def findings(self) -> Findings:
        findings = self._charge.findings()
        findings.checks[:0] = self.condition_checks()
        return findings

    @classmethod
    def recompute(cls, result: Mapping[str, Any], samples: Samples) -> list[Check]:
        results = result["results"]
        if "charge_wh" not in results:
            return []
        span = Span(**result["energy_spans"][-1])
        counters = [
            check_counter(
                f"charge_{unit}",
                -results[f"charge_{unit}"],  # the counters have discharge positive
                samples.series(signal),
                span,
                least_tolerance=LEAST_TOLERANCES[unit],
            )
            for unit, signal in (("wh", PORT_WH), ("ah", PORT_AH))
        ]
        return [
            *counters,
            check_derived("charge_h", results["charge_h"], span.duration_s / S_PER_H),
        ]
