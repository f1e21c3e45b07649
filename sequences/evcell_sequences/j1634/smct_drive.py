"""The dynamometer part of the SMCT (§9.3.3, §9.3.4)."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import Any

from evcell_drivers.roles import Role
from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Check, Findings, Span, check_between
from evcell_sequences.j1634.arithmetic import Phase
from evcell_sequences.j1634.conditions import J1634Sequence, check_drive_start, time_left_text
from evcell_sequences.j1634.params import DriveParams, SmctDriveParams
from evcell_sequences.j1634.presentations import SMCT_DRIVE
from evcell_sequences.j1634.speed import check_speed
from evcell_sequences.road_load import estimate_drive_wh
from evcell_sequences.run import Prompt, Run
from evcell_sequences.schedules import schedule
from evcell_sequences.steps.battery import BUS_SOC
from evcell_sequences.steps.drive import DRIVE_ROLES, Drive, DrivenLeg, Leg, LegKind, Totals
from evcell_sequences.units import M_PER_MI, S_PER_H

_PAUSE_S = 15
_LONGEST_SOAK_MIN = 31  # 30, and the minute of tolerance


def smct_legs(params: DriveParams) -> list[Leg]:
    udds, hfeds, us06 = schedule("udds"), schedule("hfeds"), schedule("us06")
    soak = partial(Leg, kind=LegKind.SOAK, longest_s=_LONGEST_SOAK_MIN * 60)
    legs = [
        Leg.phase("UDDS1", udds),
        Leg.phase("UDDS2", udds),
        soak("SOAK1", duration_s=params.soak_before_hfeds1_min * 60),
        Leg.phase("HFEDS1", hfeds),
        Leg("PAUSE1", LegKind.PAUSE, _PAUSE_S),
        Leg.phase("US06", us06),
        Leg("PAUSE2", LegKind.PAUSE, _PAUSE_S),
        Leg.phase("HFEDS2", hfeds),
        soak("SOAK2", duration_s=params.soak_before_udds3_min * 60),
        Leg.phase("UDDS3", udds),
        Leg.phase("UDDS4", udds),
    ]
    return [leg for leg in legs if leg.duration_s > 0]


@lru_cache(maxsize=4)  # the time left asks for it twice a second
def planned_dyno_part(params: DriveParams) -> tuple[float, float]:
    """Its hours, and an estimate of its watt-hours."""
    legs = smct_legs(params)
    schedules = [leg.schedule for leg in legs if leg.schedule]
    return (
        sum(leg.duration_s for leg in legs) / S_PER_H,
        sum(estimate_drive_wh(params, params.test_weight_lb, each) for each in schedules),
    )


@dataclass
class _Kept:
    start_soc_percent: float | None = None


class DynoPart:
    def __init__(self, run: Run[DriveParams], off_charge_s: Callable[[], float | None]) -> None:
        self._run = run
        self._off_charge_s = off_charge_s
        self._kept = run.keep("dyno", _Kept)
        self._drive = Drive(run, smct_legs(run.params))

    @property
    def span(self) -> Span | None:
        return self._drive.span

    @property
    def counted(self) -> list[Totals]:
        """The legs whose energy is part of the UBE, under the chosen rules."""
        with_soaks = self._run.params.rules == "j1634-2021"
        return [d.totals for d in self._drive.driven if with_soaks or d.kind is not LegKind.SOAK]

    @property
    def dc_wh(self) -> float:
        """Equation 3."""
        return sum(totals.dc_wh for totals in self.counted)

    @property
    def phases(self) -> dict[str, Phase]:
        return {t.name: Phase(t.distance_m / M_PER_MI, t.dc_wh) for t in self.counted}

    def states(self) -> list[State]:
        return [
            State(
                "set-up-dyno", "Setting up the dynamometer", self._set_up, restart=Restart.GOES_ON
            ),
            *self._drive.states(),
            State(
                "key-off",
                "Stopping the vehicle",
                self._ask_for_key_off,
                restart=Restart.GOES_ON,
                epilogue=True,
            ),
        ]

    async def _set_up(self) -> None:
        params = self._run.params
        road_load = {"test_weight_lb", "a_lbf", "b_lbf_per_mph", "c_lbf_per_mph2"}
        text = (
            "Push or tow the fully charged vehicle onto the dynamometer, "
            "rolling it no more than a mile. "
            f"Set the dyno to {params.test_weight_lb:g} lb and to the target road load "
            f"A = {params.a_lbf:g} lbf, B = {params.b_lbf_per_mph:g} lbf/mph, "
            f"C = {params.c_lbf_per_mph2:g} lbf/mph², with assisted braking off. "
        ) + time_left_text(self._run, "The drive", self._off_charge_s(), 1)
        details = params.model_dump(include=road_load)
        await self._run.ask(Prompt("set-road-load", text, ("confirm",), details))
        self._kept.start_soc_percent = self._run.value(BUS_SOC)

    async def _ask_for_key_off(self) -> None:
        await self._run.ask(Prompt("key-off", "The drive is over. Switch the vehicle off."))

    def checks(self) -> list[Check]:
        driven = {leg.totals.name: leg for leg in self._drive.driven}
        checks = [check_drive_start(self._off_charge_s(), self._drive.start_s)]
        soc_percent = self._kept.start_soc_percent
        if soc_percent is not None:  # else the operator's word stands
            full = self._run.params.full_soc_percent
            checks.append(
                check_between("full-charge", "SAE J1634 §9.1", soc_percent, "%", least=full)
            )
        for leg in self._drive.legs:
            done = driven.get(leg.name)
            if leg.kind is LegKind.PHASE:
                checks.append(check_speed(leg.name, done.excursions if done else None))
            elif leg.kind is LegKind.SOAK:
                minutes = done.totals.span.duration_s / 60 if done else None
                name, clause = leg.name.lower(), "SAE J1634 §9.3.4"
                checks.append(check_between(name, clause, minutes, "min", most=_LONGEST_SOAK_MIN))
        # It catches a current sensor that is reversed or dead.
        energies_wh = [leg.totals.dc_wh for leg in driven.values() if leg.kind is LegKind.PHASE]
        least_wh = min(energies_wh, default=None)
        checks.append(check_between("phase-energy", "SAE J1634 §3.17", least_wh, "Wh", least=1))
        return checks + self._bus_checks()

    def _bus_checks(self) -> list[Check]:
        """None for a vehicle whose bus does not give its voltage and current."""
        apart = [leg.bus_apart_percent for leg in self._drive.driven]
        worst = max((percent for percent in apart if percent is not None), default=None)
        if worst is None:
            return []
        most = self._run.params.bus_agreement_percent
        return [check_between("bus-agreement", "CRC E-142 A §8.1.1 3", worst, "%", most=most)]

    def results(self) -> dict[str, Any]:
        driven = self._drive.driven
        if not driven:
            return {}
        return {
            "rules": self._run.params.rules,
            "dyno_wh": self.dc_wh,
            "dyno_ah": sum(leg.totals.dc_ah for leg in driven),
            "dyno_time_h": sum(leg.totals.span.duration_s for leg in driven) / S_PER_H,
            "distance_mi": sum(leg.totals.distance_m for leg in driven) / M_PER_MI,
            "phases": [_leg_row(leg) for leg in driven],
        }


def _leg_row(leg: DrivenLeg) -> dict[str, Any]:
    return _totals_row("phase", leg.totals) | {
        "kind": leg.kind.value,
        "bags": [_totals_row("bag", bag) for bag in leg.bags],
        "excursions": [asdict(each) | {"violation": each.is_violation} for each in leg.excursions],
    }


def _totals_row(key: str, totals: Totals) -> dict[str, Any]:
    return {
        key: totals.name,
        "start_s": totals.span.start_s,
        "duration_s": totals.span.duration_s,
        "distance_mi": totals.distance_m / M_PER_MI,
        "dc_wh": totals.dc_wh,
        "dc_ah": totals.dc_ah,
    }


class SmctDrive(J1634Sequence[SmctDriveParams]):
    title = "The seven dynamometer phases of the SMCT"
    params_type = SmctDriveParams
    presentation = SMCT_DRIVE
    roles = DRIVE_ROLES | {Role.AMBIENT}

    def __init__(self, run: Run[SmctDriveParams]) -> None:
        super().__init__(run)
        self._dyno = DynoPart(run, lambda: -run.params.since_charge_h * S_PER_H)

    def procedure(self) -> list[State]:
        return self._dyno.states()

    def findings(self) -> Findings:
        dyno = self._dyno
        spans = [totals.span for totals in dyno.counted]
        return Findings([*self.condition_checks(), *dyno.checks()], dyno.results(), spans)
