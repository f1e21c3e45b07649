"""A limit on how often strangers on the link can make the charger do something."""

import asyncio
import math


class Budget:
    """A token bucket: `per_s` in the long run, and as many at once."""

    def __init__(self, per_s: int) -> None:
        self._per_s = per_s
        self._left = 0.0
        self._counted_s = -math.inf

    def spend(self) -> bool:
        now_s = asyncio.get_running_loop().time()
        self._left = min(self._per_s, self._left + (now_s - self._counted_s) * self._per_s)
        self._counted_s = now_s
        if self._left < 1:
            return False
        self._left -= 1
        return True
