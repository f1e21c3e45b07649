"""The SC03 at 35 °C (§B.3.2.2), and the FTP at -7 °C (§B.3.2.3)."""

import asyncio
from typing import Any

from evcell_sequences.engine import Restart, State
from evcell_sequences.findings import Check
from evcell_sequences.j1634.five_cycle import plans
from evcell_sequences.j1634.five_cycle.bags import COLD
from evcell_sequences.j1634.five_cycle.carry_over import cold_ube_carries_over
from evcell_sequences.j1634.five_cycle.params import FiveCycleParams
from evcell_sequences.j1634.five_cycle.part import SHORTEST_SOAK_H, Part
from evcell_sequences.run import Run
from evcell_sequences.steps.room import CHANGING, SteadyRoom, in_room, room_checks, set_room
from evcell_sequences.units import S_PER_H


class HotPart(Part):
    """The vehicle charges and soaks at 20 to 30 °C. Only then is the room heated."""

    prefix, clause, longest_soak_h = "hot-", "§B.3.2.2", None

    def __init__(self, run: Run[FiveCycleParams]) -> None:
        params = run.params
        super().__init__(
            run,
            plans.hot_legs(params),
            conditioned=params.conditions_for_sc03,
            on_dyno_min=params.sc03_dyno_conditioning_min,
        )
        self._steady = SteadyRoom(run, "hot", plans.HOT_RULES, plans.HOT_CLAUSE)

    def states(self) -> list[State]:
        mounting, key_on, (*warming_up, sc03), after = self._dyno_states()
        text = (
            "Confirm a solar load of 850 W/m², the humidity and the air flow, and that the windows "
            f"are closed and the air conditioning is set, all as {plans.HOT_CLAUSE} asks."
        )
        in_the_heat = [
            self._asking("set-climate", "Setting the climate", text, "confirm"),
            *(self._wall.states() if self._wall else []),
            key_on,
            *warming_up,
            *self._steady.during([sc03]),
        ]
        return [
            *self._prep_states(),
            *self._charge.states(),
            *in_room(CHANGING, mounting),
            set_room(
                self._run, self.prefix, 35, plans.HOT_RULES.mean_c, ", with the solar load on"
            ),
            *in_room(plans.HOT_ROOM, in_the_heat),
            *in_room(CHANGING, after),
        ]

    def checks(self) -> list[Check]:
        room = room_checks(self._run, plans.HOT_CLAUSE, plans.HOT_ROOM)
        return [*super().checks(), *room, *self._steady.checks()]


class ColdPart(Part):
    """A vehicle that conditions charges in the cold. Any other charges first, and is unplugged."""

    prefix, clause = "cold-", "§B.3.2.3"

    def __init__(self, run: Run[FiveCycleParams]) -> None:
        params = run.params
        super().__init__(
            run,
            plans.cold_legs(params),
            conditioned=params.conditions_for_cold,
            must_be_full=params.cold_test == "depletion",
            on_dyno_min=params.cold_dyno_conditioning_min,
        )
        self._steady = SteadyRoom(run, "cold", plans.COLD_RULES, plans.COLD_CLAUSE)

    @property
    def _soaks_on_charge(self) -> bool:
        return self._conditioned

    def states(self) -> list[State]:
        run, charge = self._run, self._charge.states()
        mounting, key_on, legs, after = self._dyno_states()
        soak = State(
            "cold-soak",
            "Soaking in the cold, unplugged",
            self._soak,
            restart=Restart.GOES_ON,
            expected_s=lambda: SHORTEST_SOAK_H * S_PER_H,
        )
        text = (
            "Confirm that the dynamometer is warm, that its road load is adjusted to -7 °C by "
            f"40 CFR 1066.305(b), and that heater and defroster are set by {plans.COLD_CLAUSE}."
        )
        in_the_cold = [
            *(charge if self._conditioned else [soak]),
            *mounting,
            self._asking("set-climate", "Setting the climate", text, "confirm"),
            *(self._wall.states() if self._wall else []),
            key_on,
            *self._steady.during(legs),
        ]
        return [
            set_room(run, "mild-", 24, (21, 29), ", with the solar load off"),
            *(self._prep_states() if self._conditioned else charge),
            set_room(run, self.prefix, -7, plans.COLD_START_C),
            *in_room(plans.COLD_ROOM, in_the_cold),
            *in_room(CHANGING, after),
        ]

    async def _soak(self) -> None:
        kept, now_s = self._kept, self._run.now_s
        from_s = kept.unplugged_soak_from_s = kept.unplugged_soak_from_s or now_s
        await asyncio.sleep(from_s + SHORTEST_SOAK_H * S_PER_H - now_s)

    def _note_start(self) -> None:
        super()._note_start()
        params = self._run.params
        if params.cold_test == "two-udds" and not cold_ube_carries_over(params, self.battery_c):
            self._run.alert(
                "cold-ube-needed",
                "The battery is not known to be warm enough for the UBE to carry over (§B.2.1), "
                "so the run will be invalid. This vehicle needs cold_test=depletion.",
            )

    @property
    def battery_c(self) -> float | None:
        return self._kept.start_battery_c

    def checks(self) -> list[Check]:
        room = room_checks(self._run, plans.COLD_CLAUSE, plans.COLD_ROOM)
        return [*super().checks(), *room, *self._steady.checks()]

    def rows(self, key: str) -> list[dict[str, Any]]:
        return [row | {"phase": COLD + row["phase"]} for row in super().rows(key)]
