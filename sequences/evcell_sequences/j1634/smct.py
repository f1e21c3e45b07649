"""The whole short multi-cycle test, as one campaign (§9.3).

Without thermal conditioning:  charge → drive → discharge → recharge (metered for the result)
With it:      prep discharge → charge (metered for the result) → drive → discharge
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

from evcell_drivers.roles import Role
from evcell_sequences.engine import END, Restart, State
from evcell_sequences.findings import Check, Findings, check_between
from evcell_sequences.j1634.arithmetic import range_results
from evcell_sequences.j1634.conditions import J1634Sequence, check_discharge_start, time_left_text
from evcell_sequences.j1634.dc_discharge import MeasuredPart
from evcell_sequences.j1634.depletion import Depletion
from evcell_sequences.j1634.ending import END_OF_TEST, Ending
from evcell_sequences.j1634.params import DischargeParams, SmctParams
from evcell_sequences.j1634.prep_discharge import PrepPart
from evcell_sequences.j1634.presentations import SMCT
from evcell_sequences.j1634.recharge import ChargeAndSoak
from evcell_sequences.j1634.review import CORRECTABLE, Review
from evcell_sequences.j1634.smct_drive import DynoPart, planned_dyno_part
from evcell_sequences.road_load import RoadLoad
from evcell_sequences.run import Prompt, Run
from evcell_sequences.steps.battery import BUS_SOC
from evcell_sequences.steps.counters import PORT_WH
from evcell_sequences.steps.drive import DRIVE_ROLES
from evcell_sequences.steps.port import PORT_ROLES
from evcell_sequences.units import S_PER_H

# The drive has used the road load, and the end criteria are declared beforehand (§7.2.5).
_SETTLED_BY_DRIVE = {*RoadLoad.model_fields, "drivetrain_efficiency", "manufacturer_criteria"}
_CORRECTABLE_AFTER_DRIVE = (
    *(key for key in CORRECTABLE if key not in _SETTLED_BY_DRIVE),
    "late_change_approved",
)
_SAME_DEPTH_PERCENT = 1.0
_PREP_RESULTS = ("ended_by", "final_soc_percent", "trouble_codes_before", "trouble_codes_after")


@dataclass
class _Kept:
    determined_s: float | None = None
    determination_soc_percent: float | None = None
    params_at_drive: SmctParams | None = None


class Smct(J1634Sequence[SmctParams]):
    title = "Short multi-cycle range and energy consumption test"
    params_type = SmctParams
    presentation = SMCT
    roles = PORT_ROLES | DRIVE_ROLES | {Role.AC_METER, Role.AMBIENT}
    signals = (PORT_WH,)

    def __init__(self, run: Run[SmctParams]) -> None:
        super().__init__(run)
        self._conditioned = run.params.thermal_conditioning
        self._kept = run.keep("smct", _Kept)
        self._prep = PrepPart(run, prefix="prep-")
        self._pre_charge = ChargeAndSoak(
            run, self._charge_window_opened_s, before_test=True, prefix="pre-test-"
        )
        self._dyno = DynoPart(run, lambda: self._pre_charge.progress.unplugged_s)
        self._depletion = MeasuredPart(run, self._dyno_part)
        self._recharge = ChargeAndSoak(run, lambda: _end_s(self._depletion), before_test=False)

    def procedure(self) -> list[State]:
        goes_on = partial(State, restart=Restart.GOES_ON)
        prep = [
            *self._prep.states(),
            goes_on("prep-verdict", "Judging the prep discharge", self._judge_prep, (END,)),
        ]
        return [
            *Review(self.run, self._depletion.forecast).states(),
            goes_on("determination", "Dynamometer determination", self._determine),
            *(prep if self._conditioned else []),
            *self._pre_charge.states(),
            *self._dyno.states(),
            goes_on("move", "Moving to the soak area", self._move),
            *self.pre_checks.states(prefix="post-drive-"),
            *Review(
                self.run,
                self._depletion.forecast,
                prefix="post-drive-",
                correctable=_CORRECTABLE_AFTER_DRIVE,
                note="A new rate makes the test invalid (§9.3.8), unless late_change_approved.",
            ).states(),
            *self._depletion.states(),
            goes_on(
                "discharge-verdict",
                "Judging the discharge",
                self._judge_discharge,
                (END,),
                epilogue=True,
            ),
            *([] if self._conditioned else self._recharge.states()),
        ]

    def _dyno_part(self) -> tuple[float, float]:
        if span := self._dyno.span:
            return span.duration_s / S_PER_H, self._dyno.dc_wh
        return planned_dyno_part(self.run.params)

    def _charge_window_opened_s(self) -> float | None:
        return _end_s(self._prep) if self._conditioned else self._kept.determined_s

    async def _determine(self) -> None:
        text = "Carry out the dynamometer determination of 40 CFR 1066.305. Answer as it ends."
        if self._conditioned:
            text = f"Make sure that the state of charge is 50 % or more. {text}"
        await self.run.ask(Prompt("determination", text))
        self._kept.determined_s = self.run.now_s
        self._kept.determination_soc_percent = self.run.value(BUS_SOC)

    async def _move(self) -> None:
        self._kept.params_at_drive = self.run.params
        assert self._dyno.span is not None
        text = "Push or tow the vehicle to the soak area; do not drive it. "
        text += time_left_text(self.run, "The discharge", self._dyno.span.end_s, 1)
        await self.run.ask(Prompt("move", text))

    # A pack that was not emptied makes all that follows worthless, so the campaign ends there.
    async def _judge_prep(self) -> str | None:
        ending = self._prep.ending
        if ending and self._prep.depleted and ending.reason.code != END_OF_TEST:
            self.run.alert(
                "prep-ended-early",
                f"{ending.reason.message} If the test goes deeper than this prep discharge did, "
                "the charge before it falls short, and the test is invalid.",
            )
        return None if self._prep.depleted else END

    async def _judge_discharge(self) -> str | None:
        return None if self._depletion.ended_properly else END

    def findings(self) -> Findings:
        dyno, span = self._dyno, self._depletion.span
        prep, discharge = self._prep.findings(), self._depletion.findings()
        metered = self._pre_charge if self._conditioned else self._recharge
        results = discharge.results | dyno.results() | metered.results()
        results["thermal_conditioning"] = self._conditioned
        if self._conditioned:
            results |= {
                f"prep_{key}": prep.results[key] for key in _PREP_RESULTS if key in prep.results
            }
        results = self._range_results(results) | results
        checks = [
            *self.condition_checks(),
            *([*prep.checks, *self._conditioning_checks()] if self._conditioned else []),
            *self._pre_charge.checks(),
            *dyno.checks(),
            check_discharge_start(
                dyno.span.end_s if dyno.span else None, span.start_s if span else None
            ),
            self._check_rate_unchanged(),
            *discharge.checks,
            *([] if self._conditioned else self._recharge.checks()),
            # Less energy in than came out means that the charge was not full, or not all metered.
            check_between(
                "recharge-allocation",
                "SAE J1634 §3.24",
                results.get("recharge_allocation_factor"),
                "AC Wh per DC Wh",
                least=1,
            ),
        ]
        spans = [totals.span for totals in dyno.counted] + discharge.energy_spans
        return Findings(checks, results, spans, prep.reason or discharge.reason)

    def _check_rate_unchanged(self) -> Check:
        before, used = self._kept.params_at_drive, self._depletion.params
        measured = None
        if before and used:
            same = _rate(before) == _rate(used) and before.y_estimated_h == used.y_estimated_h
            changed = "approved" if self.run.params.late_change_approved else "changed"
            measured = "unchanged" if same else changed
        passed = measured in ("unchanged", "approved")
        limit = "unchanged since the drive, or approved"
        return Check("rate-set-beforehand", "SAE J1634 §9.3.8", passed, measured, limit)

    def _conditioning_checks(self) -> list[Check]:
        prep, test = self._prep.params, self._depletion.params
        prep_rate, test_rate = _rate(prep) if prep else "the prep's", _rate(test) if test else None
        checks = [
            Check("same-rate", "SAE J1634 §9.2.3", test_rate == prep_rate, test_rate, prep_rate),
            _check_same_depth(self._prep.ending, self._depletion.ending),
        ]
        if (soc_percent := self._kept.determination_soc_percent) is not None:
            clause = "SAE J1634 §9.3.1.1"
            checks.append(check_between("determination-soc", clause, soc_percent, "%", least=50))
        return checks

    def _range_results(self, measured: dict[str, Any]) -> dict[str, float]:
        """None at all, unless the pack was emptied and every phase was really driven."""
        phases = self._dyno.phases
        driven = [phase for name, phase in phases.items() if name.startswith(("UDDS", "HFEDS"))]
        stood_still = any(phase.distance_mi <= 0 or phase.dc_wh <= 0 for phase in driven)
        if stood_still or not self._depletion.ended_properly:
            return {}
        ube_wh = measured["dyno_wh"] + measured["discharge_wh"] + measured["parasitic_wh"]  # Eq. 40
        recharge_ac_wh = measured.get("recharge_ac_wh") or None  # Equations 41 and 42
        total_ah = measured["dyno_ah"] + measured["discharge_ah"] + measured["parasitic_ah"]
        return range_results(phases, ube_wh, recharge_ac_wh) | {"total_ah": total_ah}


def _end_s(depletion: Depletion) -> float | None:
    return depletion.ending.sample.time_s if depletion.ending else None


def _rate(params: DischargeParams) -> str:
    return f"{params.rate_w:.0f} W" if params.rate_a is None else f"{params.rate_a:.2f} A"


def _check_same_depth(prep: Ending | None, test: Ending | None) -> Check:
    """The charge before the test stands for the UBE only if it began from as empty a pack."""
    id, clause = "prep-depth", "SAE J1634 §3.15"
    if prep is None or test is None:
        return check_between(id, clause, None, "points of SOC", most=_SAME_DEPTH_PERCENT)
    if prep.sample.soc_percent is None or test.sample.soc_percent is None:
        code = test.reason.code
        return Check(id, clause, prep.reason.code == code, prep.reason.code, code)
    shallower = prep.sample.soc_percent - test.sample.soc_percent
    return check_between(id, clause, shallower, "points of SOC", most=_SAME_DEPTH_PERCENT)
