"""With this folder on PYTHONPATH, each SIGUSR1 steps the wall clock that all Python code sees."""

import datetime
import signal
import time

_steps_h = [5, -3]
_offset_s = 0.0
_true_time = time.time


def _step(*arguments):
    global _offset_s
    _offset_s = 3600.0 * _steps_h.pop(0)


class _Datetime(datetime.datetime):
    @classmethod
    def now(cls, tz=None):
        return cls.fromtimestamp(time.time(), tz)


time.time = lambda: _true_time() + _offset_s
time.time_ns = lambda: round(time.time() * 1e9)
datetime.datetime = _Datetime
signal.signal(signal.SIGUSR1, _step)
