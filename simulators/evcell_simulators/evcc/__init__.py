"""The simulated vehicle's side of ISO 15118-20. It shares only the codec with the charger."""

import asyncio
from collections.abc import Callable

from evcell_simulators.evcc.connection import Dial
from evcell_simulators.evcc.discharge import Discharge
from evcell_simulators.physics.world import World

__all__ = ["Dial", "run_evcc"]


async def run_evcc(world: World, dial: Dial, *, loop_period_s: float = 0.1) -> None:
    """Hold one exchange for each invitation by the pilot, until cancelled."""
    has_declined_bpt = False
    while True:
        await _until(world, lambda: world.circuit.vehicle_invited and world.car.discharge_mode)
        declines_bpt = "vehicle-no-bpt" in world.faults and not has_declined_bpt
        has_declined_bpt |= declines_bpt
        discharge = Discharge(world, loop_period_s, offers_bpt=not declines_bpt)
        async with asyncio.TaskGroup() as tasks:
            exchange = tasks.create_task(discharge.run(dial))
            await _until(world, lambda: not world.circuit.vehicle_invited)
            exchange.cancel()  # the circuit has opened the inlet already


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
