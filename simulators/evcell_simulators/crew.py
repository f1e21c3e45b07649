"""The people in a simulated cell: they do what an answered prompt asked for."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import Any

from evcell_simulators.faults import PlannedFault, inject
from evcell_simulators.physics.world import World

# How long the work behind each kind of prompt takes, where time is cheap.
USUAL_DURATIONS_S: Mapping[str, float] = {
    "charge-mode": 30,
    "discharge-mode": 30,
    "move": 600,
    "plug-in": 15,
    "plug-in-ac": 300,
    "set-road-load": 900,
    "unplug": 15,
}

# The state of charge in which a car arrives. For other sequences it is full.
_ARRIVES_AT_PERCENT = {"dc-charge": 20.0, "prep-discharge": 50.0, "recharge": 2.0, "smct": 60.0}


class Crew:
    def __init__(
        self,
        world: World,
        faults: Iterable[PlannedFault] = (),
        durations_s: Mapping[str, float] | None = None,
    ) -> None:
        self._world = world
        self._faults = list(faults)
        self._planned = [fault.name for fault in self._faults]
        self._durations_s = durations_s or {}

    @property
    def faults_not_begun(self) -> list[str]:
        return [name for name in self._planned if name not in self._world.faults]

    async def perform(self, cue: Mapping[str, Any]) -> None:
        world = self._world
        match cue["cue"]:
            case "start":
                self._bring_in_car(cue["sequence"], cue["params"].get("dyno_wh") or 0)
            case "state":
                self._begin_faults(cue["state"])
            case "trace":
                with world.change():
                    world.car.follow(cue["speeds_mps"], world.now_s - cue["late_s"])
            case "answer":
                await asyncio.sleep(self._durations_s.get(cue["kind"], 0))
                with world.change():
                    self._act(cue["kind"], cue["answer"])

    def _bring_in_car(self, sequence: str, already_driven_wh: float) -> None:
        car = self._world.car
        soc_percent = car.vehicle.battery.soc_percent
        if soc_percent is None:
            used_percent = 100 * already_driven_wh / car.pack.capacity_wh
            soc_percent = max(_ARRIVES_AT_PERCENT.get(sequence, 100) - used_percent, 0)
        with self._world.change():
            self._unplug()
            car.bring_in(soc_percent)

    def _begin_faults(self, state: str) -> None:
        for fault in [fault for fault in self._faults if fault.state == state]:
            self._faults.remove(fault)
            if fault.delay_s:
                asyncio.get_running_loop().call_later(
                    fault.delay_s, inject, self._world, fault.name
                )
            else:
                inject(self._world, fault.name)

    def _act(self, kind: str, answer: str) -> None:
        car, circuit = self._world.car, self._world.circuit
        match kind:
            case "charge-mode":
                car.charge_mode = True
            case "discharge-mode":
                car.discharge_mode = True
            case "plug-in":
                circuit.plugged = "vehicle-unplugged" not in self._world.faults
            case "unplug" | "retry":
                self._unplug()
            case "clear-hazard":
                circuit.cycler.output_on = False  # at its panel
            case "plug-in-ac":
                car.plug_in_ac()
            case "unplug-ac":
                car.ac_plugged = answer != "full"
            case "key-on" | "key-off":
                car.key_on = kind == "key-on"

    def _unplug(self) -> None:
        circuit = self._world.circuit
        circuit.plugged = circuit.plugged and circuit.locked
        self._world.car.discharge_mode = self._world.car.charge_mode = False
