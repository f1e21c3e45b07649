"""The serial line of an instrument that talks unasked, and a pseudo-terminal at its far end."""

import asyncio
import os
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from evcell_simulators.instruments.serial import SerialInstrument

Host = Callable[[bytes], None]


class SerialLine:
    """From the first host on, the instrument keeps its beat whether or not anyone listens."""

    def __init__(self, instrument: SerialInstrument) -> None:
        self.instrument = instrument
        self.to_host_cut = self.to_instrument_cut = False
        self._host: Host | None = None
        self._timer: asyncio.TimerHandle | None = None

    def attach(self, host: Host) -> None:
        self._host = host
        if self._timer is None:
            self._set_timer()

    def detach(self, host: Host) -> None:
        if self._host == host:
            self._host = None

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def to_instrument(self, data: bytes) -> None:
        if not self.to_instrument_cut:
            self.to_host(self.instrument.receive(data))

    def to_host(self, data: bytes) -> None:
        if data and self._host and not self.to_host_cut:
            self._host(data)

    def _set_timer(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self.instrument.period_s, self._tick)

    def _tick(self) -> None:
        self._set_timer()
        self.to_host(self.instrument.tick())


@contextmanager
def serial_port(line: SerialLine) -> Iterator[str]:
    """Put the line on a pseudo-terminal, and give its path. Leaving is like unplugging it."""
    ours, theirs = os.openpty()  # holding their end open lets clients come and go
    tty.setraw(theirs)
    os.set_blocking(ours, False)

    def on_readable() -> None:
        with suppress(BlockingIOError):
            line.to_instrument(os.read(ours, 512))

    def send(data: bytes) -> None:
        with suppress(BlockingIOError):  # nobody reads, and the buffer is full
            os.write(ours, data)

    loop = asyncio.get_running_loop()
    loop.add_reader(ours, on_readable)
    line.attach(send)
    try:
        yield os.ttyname(theirs)
    finally:
        line.detach(send)
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)
