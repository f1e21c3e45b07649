"""Starting the programs in `peer/`, which run the package iso15118 in its own environment."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from programs import program
from support import ROOT

ENVIRONMENT = ROOT / ".venv-peer"

_PROGRAMS = Path(__file__).with_name("peer")


def package_folder():
    folder = next(ENVIRONMENT.glob("lib/*/site-packages/iso15118"), None)
    return folder or pytest.fail("the package iso15118 is not installed: run `make interop`")


class Peer:
    """One program. It says JSON lines, the first when it is ready, and logs to `folder`.

    `prefix` and `interface` put it in a network namespace.
    """

    def __init__(self, name, folder, *options, prefix=(), interface="lo"):
        package_folder()
        program("java")
        self._log = folder / f"peer-{name}.log"
        command = [*prefix, ENVIRONMENT / "bin" / "python", _PROGRAMS / f"{name}.py", *options]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,  # so that a line is either read or still in the pipe
                cwd=folder,
                # Left to itself, the package takes eth0.
                env={"PATH": os.environ["PATH"], "NETWORK_INTERFACE": interface},
            )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        print(self.log(), end="", file=sys.stderr)  # which pytest shows if the test has failed
        with self._process:
            self._process.kill()  # its JVM follows it

    def fileno(self):
        return self._process.stdout.fileno()

    def tell(self, **fields):
        self._process.stdin.write(json.dumps(fields).encode() + b"\n")

    def hear(self):
        line = self._process.stdout.readline()
        assert line, f"the peer has ended:\n{self.log()}"
        return json.loads(line)

    def log(self):
        return self._log.read_text()
