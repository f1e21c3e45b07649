"""Small tools for work that runs on deadlines."""

import asyncio
import math
from typing import Any


def next_tick_s(now_s: float, period_s: float) -> float:
    """All pollers share one grid, so that their readings are of the same moment and never drift."""
    return (math.floor(now_s / period_s + 1e-4) + 1) * period_s


async def first_of(*futures: asyncio.Future[Any]) -> None:
    """Wait until one is done. None is cancelled."""
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


class Alarm:
    """A sleep for one task, which another can cut short. A wake-up is never lost."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._sleep: asyncio.Future[None] | None = None
        self._woken = False

    def wake(self) -> None:
        self._woken = True
        if self._sleep is not None and not self._sleep.done():
            self._sleep.set_result(None)

    async def sleep_until(self, time_s: float) -> None:
        if not self._woken:
            self._sleep = self._loop.create_future()
            timer = self._loop.call_at(time_s, self.wake)
            try:
                await self._sleep
            finally:
                timer.cancel()
        else:
            await asyncio.sleep(0)
        self._woken = False


class Pulse:
    """Wakes everyone who is waiting at the moment."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiters: list[asyncio.Future[None]] = []

    def wait(self) -> asyncio.Future[None]:
        waiter = self._loop.create_future()
        self._waiters.append(waiter)
        return waiter

    def fire(self) -> None:
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)
