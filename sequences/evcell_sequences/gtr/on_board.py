"""The values to be read from the vehicle (Annex 2), before the test and after it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from evcell_sequences.engine import Restart, State
from evcell_sequences.gtr.params import CampaignParams
from evcell_sequences.run import Prompt, Run

SOCE = "onboard_soce_percent"
IDLE_DAYS = "since_charge_days"

# Each name is a parameter, and a quantity of the vehicle bus.
MANDATORY = {
    SOCE: "On-board SOCE",
    "odometer_km": "Odometer",
    IDLE_DAYS: "Time since the SOC last rose by over 50 points",
    "battery_driving_mean_c": "Mean battery temperature while driving",
    "battery_charging_mean_c": "Mean battery temperature while charging",
    "throughput_kwh": "Total energy throughput",
}
IF_EQUIPPED = {"battery_parked_mean_c": "Mean battery temperature while not in use"}
FOR_VIRTUAL_DISTANCE = {
    "propulsion_kwh": "Total propulsion energy",
    "total_distance_km": "Total distance",
    "virtual_distance_km": "Virtual distance",
}
TITLES = MANDATORY | IF_EQUIPPED | FOR_VIRTUAL_DISTANCE


@dataclass
class _Kept:
    values: dict[str, float] = field(default_factory=dict)
    from_bus: list[str] = field(default_factory=list)
    read_s: float | None = None
    read_again: bool = False


class OnBoardValues:
    def __init__(self, run: Run[CampaignParams], when: Literal["before", "after"]) -> None:
        self._run = run
        self._when = when
        self._kept = run.keep(f"on-board-{when}", _Kept)

    def value(self, name: str) -> float | None:
        return self._kept.values.get(name)

    def state(self) -> State:
        after = self._when == "after"
        return State(
            f"values-{self._when}",
            f"Reading the vehicle's values {self._when} the test",
            self._read,
            restart=Restart.GOES_ON,
            epilogue=after,
            owed=after,
        )

    def again_state(self, wanted: Callable[[], bool]) -> State:
        """Conditioning lets the monitor correct itself, so the earlier values no longer hold."""
        title = "Reading the conditioned vehicle's values"
        return State(
            "values-again", title, self._read_again, restart=Restart.GOES_ON, wanted=wanted
        )

    def results(self) -> dict[str, Any]:
        kept = self._kept
        if kept.read_s is None:
            return {}
        about = {"from_bus": kept.from_bus, "read_s": kept.read_s}
        return {f"on_board_{self._when}": kept.values | about}

    async def _read(self) -> None:
        if self._kept.read_s is None:  # otherwise the daemon stopped just after it
            await self._take(first=self._when == "before")

    async def _read_again(self) -> None:
        if not self._kept.read_again:
            await self._take(first=False)
            self._kept.read_again = True

    async def _take(self, *, first: bool) -> None:
        run, kept = self._run, self._kept
        read_s = run.now_s
        on_bus = {n: v for n in TITLES if (v := run.value(f"vehicle_bus.{n}")) is not None}
        if not 0 <= on_bus.get(SOCE, 0) <= 100:  # a bus says "not available" with a high number
            del on_bus[SOCE]
        kept.values = await self._entries([n for n in TITLES if n not in on_bus], first) | on_bus
        kept.from_bus, kept.read_s = list(on_bus), read_s

    async def _entries(self, names: list[str], first: bool) -> dict[str, float]:
        run = self._run
        needed = MANDATORY | (FOR_VIRTUAL_DISTANCE if run.params.virtual_distance else {})
        required = [name for name in names if name in needed]
        if first:  # they may have come with the start
            required = [n for n in (*required, "manufactured") if getattr(run.params, n) is None]
        earlier = run.params
        if required:
            titles = "; ".join(TITLES.get(name, "Date of manufacture") for name in required)
            text = f"Read these from the vehicle, and enter them. {titles}."
            editable = tuple(dict.fromkeys((*required, *names)))
            await run.ask(
                Prompt("on-board-values", text, editable=editable, required=tuple(required))
            )
        if not first:  # what was entered earlier is no new reading
            names = [
                n for n in names if n in required or getattr(run.params, n) != getattr(earlier, n)
            ]
        return {n: value for n in names if (value := getattr(run.params, n)) is not None}
