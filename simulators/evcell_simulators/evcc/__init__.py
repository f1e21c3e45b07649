"""The simulated vehicle's side of ISO 15118-20. It shares only the codec with the charger."""

import asyncio
from collections.abc import Callable

from evcell_simulators.evcc.connection import Dial
from evcell_simulators.evcc.exchange import Exchange
from evcell_simulators.physics.world import World

__all__ = ["Dial", "run_evcc"]

_SHORTEST_STATE_F_S = 4.0


async def run_evcc(world: World, dial: Dial, *, loop_period_s: float = 0.1) -> None:
    """Hold one exchange for each invitation by the pilot, until cancelled."""
    memory = _Memory(world)
    world.listeners.append(memory.look)
    try:
        while True:
            await _until(world, lambda: memory.awake and world.circuit.vehicle_invited)
            exchange = Exchange(world, loop_period_s, wrong_service=memory.picks_wrong_service())
            async with asyncio.TaskGroup() as tasks:
                talk = tasks.create_task(exchange.run(dial))
                await _until(world, lambda: not world.circuit.vehicle_invited)
                talk.cancel()  # the circuit has opened the inlet already
    finally:
        world.listeners.remove(memory.look)


class _Memory:
    """What ends the two faults that a vehicle gets over."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._state_f_since_s: float | None = None
        self._has_seen_state_f = False
        self._has_picked_wrongly = self._replugged_since = False

    def look(self) -> None:
        world, circuit = self._world, self._world.circuit
        if "vehicle-no-bpt" not in world.faults:  # so that it can begin anew
            self._has_picked_wrongly = self._replugged_since = False
        self._replugged_since |= self._has_picked_wrongly and not circuit.plugged
        if self._state_f_since_s is not None:
            lasted_s = round(world.now_s - self._state_f_since_s, 6)
            self._has_seen_state_f |= lasted_s >= _SHORTEST_STATE_F_S
        if not (circuit.plugged and circuit.pilot_state == "F"):
            self._state_f_since_s = None
        elif self._state_f_since_s is None:
            self._state_f_since_s = world.now_s

    @property
    def awake(self) -> bool:
        asleep = "vehicle-asleep" in self._world.faults and not self._has_seen_state_f
        return self._world.car.port_awake and not asleep

    def picks_wrong_service(self) -> bool:
        wrong = "vehicle-no-bpt" in self._world.faults and not self._replugged_since
        self._has_picked_wrongly |= wrong
        return wrong


async def _until(world: World, condition: Callable[[], bool]) -> None:
    """Wait, without polling, until `condition` has held, however briefly."""
    held = asyncio.Event()

    def look() -> None:
        if condition():
            held.set()

    world.listeners.append(look)
    try:
        look()
        await held.wait()
    finally:
        world.listeners.remove(look)
