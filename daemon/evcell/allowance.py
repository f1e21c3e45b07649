"""Limits on how often outsiders can make the daemon do something."""

import time
from typing import Any

import structlog

log = structlog.get_logger()


class Allowance:
    """A token bucket, in real time."""

    def __init__(self, burst: float, per_s: float) -> None:
        self._burst = burst
        self._per_s = per_s
        self._left = burst
        self._counted_s = time.monotonic()

    def spend(self, cost: float = 1) -> bool:
        """Return False, and spend nothing, if too little is left."""
        now_s = time.monotonic()
        self._left = min(self._burst, self._left + (now_s - self._counted_s) * self._per_s)
        self._counted_s = now_s
        if self._left < cost:
            return False
        self._left -= cost
        return True


class SparingLog:
    """One kind of log line, thinned out in a flood. Each counts those left out before it."""

    def __init__(self, level: int, event: str) -> None:
        self._level = level
        self._event = event
        self._allowance = Allowance(burst=20, per_s=0.1)
        self._left_out = 0

    def write(self, **fields: Any) -> None:
        if not self._allowance.spend():
            self._left_out += 1
            return
        if self._left_out:
            fields["left_out"], self._left_out = self._left_out, 0
        log.log(self._level, self._event, **fields)
