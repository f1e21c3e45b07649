"""An event loop whose clock jumps to the next timer, so that days pass in seconds."""

import asyncio
import math
import selectors
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from typing import Any, TypeVar

T = TypeVar("T")

_JUMPS_PER_REAL_SELECT = 200
_SHORTEST_REAL_SLEEP_S = 0.02


class _JumpingSelector(selectors.DefaultSelector):
    """Where a real selector would sleep, this one moves the clock."""

    def __init__(self) -> None:
        super().__init__()
        self.now_s = 0.0
        self.held: Callable[[], bool] = lambda: False
        self.before_jump: Callable[[float], bool] = lambda to_s: True
        self.speed = math.inf
        self._turns = 0
        self._real_due_s = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None or (timeout > 0 and self.held()):
            return super().select(None)  # until another thread or a signal wakes the loop
        if timeout > 0 and not self.before_jump(self.now_s + timeout):
            return []
        self.now_s += timeout
        if self.speed < math.inf:
            self._keep_pace(timeout)
        # Only signals and other threads arrive by file descriptor; a look now and then will do.
        self._turns += 1
        if self.speed < math.inf or self._turns % _JUMPS_PER_REAL_SELECT == 0:
            return super().select(0)
        return []

    def _keep_pace(self, jump_s: float) -> None:
        real_s = time.monotonic()
        self._real_due_s = max(self._real_due_s, real_s - _SHORTEST_REAL_SLEEP_S)
        self._real_due_s += jump_s / self.speed
        if self._real_due_s - real_s > _SHORTEST_REAL_SLEEP_S:
            time.sleep(self._real_due_s - real_s)


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _JumpingSelector()
        super().__init__(self._clock)
        self._clock_resolution = 1e-6  # above the rounding error of a clock that runs for years

    def time(self) -> float:
        return self._clock.now_s

    def hold_while(self, held: Callable[[], bool]) -> None:
        """Stop the clock while `held()`: the world waits for someone who lives in real time."""
        self._clock.held = held

    def before_jump(self, allow: Callable[[float], bool]) -> None:
        """`allow` hears where the clock is about to go. If it sets a timer, it must say no."""
        self._clock.before_jump = allow

    def stall(self, duration_s: float) -> None:
        """Let time pass in which nothing runs, as for a process that was stopped."""
        self._clock.now_s += duration_s

    def limit_speed(self, speed: float) -> None:
        """Let at most `speed` simulated seconds pass in a real one."""
        self._clock.speed = speed

    def run_in_executor(  # type: ignore[override]
        self, executor: Executor | None, func: Callable[..., T], *args: Any
    ) -> asyncio.Future[T]:
        # Inline, because simulated time must not depend on how long a thread takes.
        future: asyncio.Future[T] = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def run_virtual(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, in virtual time."""
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main)
