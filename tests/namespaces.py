"""Network namespaces of a test's own, so that no multicast or raw frame leaves it."""

import os
import subprocess
import uuid
from contextlib import ExitStack

import pytest

from programs import program


class Namespace:
    """It has only `lo` at first, and lasts as long as `stack`."""

    def __init__(self, stack: ExitStack):
        if os.geteuid() != 0:
            pytest.skip("network namespaces need root")
        self.name = f"evcell-{uuid.uuid4().hex[:8]}"
        self._ip = program("ip")
        made = subprocess.run([self._ip, "netns", "add", self.name], capture_output=True, text=True)
        if made.returncode:
            pytest.skip(f"no network namespace can be made here: {made.stderr.strip()}")
        stack.callback(subprocess.run, [self._ip, "netns", "delete", self.name], check=True)
        self.ip("link set lo up")

    @property
    def prefix(self):
        """Put it before a command to run that command inside."""
        return [self._ip, "netns", "exec", self.name]

    def ip(self, command):
        subprocess.run([self._ip, "-n", self.name, *command.split()], check=True)

    def join(self, interface, other, other_interface):
        """Lay a cable to another namespace. Neither end has an address yet."""
        self.ip(f"link add {interface} type veth peer name {other_interface} netns {other.name}")
        for namespace, name in ((self, interface), (other, other_interface)):
            namespace.ip(f"link set {name} addrgenmode none")
            namespace.ip(f"link set {name} up")

    def add_address(self, interface, address):
        self.ip(f"address add {address}/64 dev {interface} nodad")
