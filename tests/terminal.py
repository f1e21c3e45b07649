"""A command on a pseudo-terminal, with the screen as a person would see it."""

import fcntl
import os
import re
import struct
import subprocess
import termios
import threading
import time
from contextlib import suppress

from live import PATIENCE_S, wait_for
from support import EVCELL

_ROW = re.compile(r"\x1b\[(\d+);1H")
_STYLE = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]|\a")


class Terminal:
    def __init__(self, *arguments, typed_ahead="", rows=24, columns=80):
        self._ours, self._theirs = os.openpty()
        self._written = bytearray()
        self.resize(rows, columns)
        self.modes_before = self.modes()
        self.type(typed_ahead)
        environment = {k: v for k, v in os.environ.items() if k not in ("COLUMNS", "LINES")}
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *EVCELL, *map(str, arguments)],
            **dict.fromkeys(("stdin", "stdout", "stderr"), self._theirs),
            env=environment | {"TERM": "xterm", "PYTHONUTF8": "1"},
        )
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        os.close(self._theirs)
        self._reader.join()
        os.close(self._ours)

    def _read(self):
        with suppress(OSError):  # the other end has closed
            while more := os.read(self._ours, 65536):
                self._written += more

    def resize(self, rows, columns):
        fcntl.ioctl(self._ours, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def modes(self):
        return termios.tcgetattr(self._ours)

    def type(self, keys):
        os.write(self._ours, keys.encode())

    @property
    def written(self):
        return bytes(self._written).decode(errors="replace")

    @property
    def screen(self):
        """The last whole drawing, or what was printed after the view was left."""
        if "\x1b[?1049l" in (written := self.written):
            return _STYLE.sub("", written.rpartition("\x1b[?1049l")[2])
        whole = written.split("\x1b[1;1H")[1:-1]
        return _STYLE.sub("", _ROW.sub("\n", whole[-1])) if whole else ""

    def shows(self, words):
        deadline_s = time.monotonic() + PATIENCE_S
        while words not in " ".join((screen := self.screen).split()):
            assert time.monotonic() < deadline_s, screen or self.written
            time.sleep(0.05)
        return screen

    def is_restored(self):
        self.process.wait(PATIENCE_S)
        wait_for(lambda: "\x1b[?1049l" in self.written and "\x1b[?25h" in self.written)
        return self.modes() == self.modes_before
