"""The terminal under the live view: taken over, read by the key, and always given back."""

import codecs
import os
import re
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console, RenderableType

# Arrows and function keys hold letters and digits, which must not count as those keys.
_KEY = re.compile(r"\x1b\[\[?[0-?]*[ -/]*[@-~]?|\x1bO.|\x1b.|.", re.DOTALL)
_INPUT_FLAGS, _LOCAL_FLAGS, _CHARACTERS = 0, 3, 6


def is_interactive() -> bool:
    if not (os.isatty(0) and sys.stdout.isatty()) or Console().is_dumb_terminal:
        return False
    try:
        return os.tcgetpgrp(0) == os.getpgrp()  # a job in the background has no keyboard
    except OSError:
        return True


class Terminal:
    def __init__(self, console: Console) -> None:
        self.console = console
        self._decoder = codecs.getincrementaldecoder("utf-8")("ignore")

    def keys(self) -> list[str]:
        """Those pressed since the last call. It does not wait."""
        typed = b""
        while more := os.read(0, 4096):
            typed += more
        return _KEY.findall(self._decoder.decode(typed))

    def show(self, screen: RenderableType) -> None:
        self.console.update_screen(screen)


@contextmanager
def take_terminal() -> Iterator[Terminal]:
    console = Console(highlight=False)
    before, ours = termios.tcgetattr(0), termios.tcgetattr(0)
    ours[_LOCAL_FLAGS] &= ~(termios.ICANON | termios.ECHO)
    ours[_CHARACTERS][termios.VMIN] = ours[_CHARACTERS][termios.VTIME] = 0
    # Ctrl-S and Ctrl-Z would leave a frozen screen that looks alive.
    ours[_INPUT_FLAGS] &= ~termios.IXON
    ours[_CHARACTERS][termios.VSUSP] = os.fpathconf(0, "PC_VDISABLE")
    try:
        termios.tcsetattr(0, termios.TCSAFLUSH, ours)
        with console.screen():
            yield Terminal(console)
    finally:
        with suppress(termios.error):  # it has hung up
            termios.tcsetattr(0, termios.TCSAFLUSH, before)
