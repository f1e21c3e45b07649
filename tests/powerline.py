"""Hosts in network namespaces, each behind a simulated powerline modem.

    line = Powerline(cleanup)
    charger, vehicle = line.charger(), line.vehicle()
    charger.modem.couple(vehicle.modem, attenuation_db=25)
    Pev(cleanup, vehicle, tmp_path).wait_until_joined()

A command after `host.namespace.prefix` finds its modem on `INTERFACE`, and has the link-local
address `host.address`. IPv6 passes only while the two modems hold the same key.
"""

import array
import ctypes
import fcntl
import selectors
import socket
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from evcell_simulators.powerline import Modem
from namespaces import Namespace
from programs import program

INTERFACE = "plc0"

_CLONE_NEWNET, _ETH_P_ALL, _SIOCETHTOOL, _ETHTOOL_STXCSUM = 0x40000000, 3, 0x8946, 0x17


def inside(namespace, function, *arguments):
    """Call it on a thread in that namespace. The sockets that it makes stay there."""

    def enter_and_call():
        with Path("/run/netns", namespace.name).open() as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "setns failed")
        return function(*arguments)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter_and_call).result()


def raw_socket(interface, ether_type=_ETH_P_ALL):
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    raw.bind((interface, ether_type))
    return raw


def _compute_checksums():
    """A veth leaves them to hardware that is not there, so frames copied from it would be bad."""
    command = array.array("I", [_ETHTOOL_STXCSUM, 0])
    request = struct.pack("16sP16x", INTERFACE.encode(), command.buffer_info()[0])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        fcntl.ioctl(any_socket, _SIOCETHTOOL, request)


@dataclass
class Host:
    namespace: Namespace
    mac: str
    address: str
    modem: Modem
    sent: list[bytes] = field(default_factory=list)  # its HomePlug frames, as on the wire


class Powerline:
    """The modems run on a thread, as long as `stack` lasts."""

    def __init__(self, stack):
        self._stack = stack
        self._namespace = Namespace(stack)
        self._ports = stack.enter_context(selectors.EpollSelector())
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()
        stack.callback(self._end)

    def charger(self, **modem):
        return self._host(**{"measures_sounds": True} | modem)

    def vehicle(self, **modem):
        return self._host(**modem)

    def _host(self, **options):
        number = len(self._ports.get_map()) + 1
        namespace = Namespace(self._stack)
        mac, address = f"02:00:00:00:00:{number:02}", f"fe80::{number}"
        namespace.join(INTERFACE, self._namespace, f"modem{number}")
        namespace.ip(f"link set {INTERFACE} address {mac}")
        namespace.add_address(INTERFACE, address)
        inside(namespace, _compute_checksums)
        port = inside(self._namespace, raw_socket, f"modem{number}")

        def to_host(frame):
            with suppress(OSError):  # its interface is down
                port.send(frame)

        modem = Modem(bytes([2, 0, 0, 0, 1, number]), to_host, **options)
        host = Host(namespace, mac, address, modem)
        self._ports.register(port, selectors.EVENT_READ, host)
        return host

    def _carry(self):
        while not self._ended.is_set():
            for (port, _, _, host), _ in self._ports.select(timeout=0.05):
                with suppress(OSError):  # its interface has gone
                    frame = port.recv(2048)
                    if frame[12:14] == b"\x88\xe1":
                        host.sent.append(frame)
                    host.modem.from_host(frame)

    def _end(self):
        self._ended.set()
        self._thread.join()
        for key in self._ports.get_map().values():
            key.fileobj.close()


class Pev:
    """The vehicle of Debian's plc-utils-extra. It asks until it is matched, and then stays."""

    def __init__(self, stack, host, folder, *, threshold_db=40):
        profile = folder / f"{host.namespace.name}.ini"
        profile.write_text(
            f"[default]\nattenuation threshold = {threshold_db}\n"
            "settle time = 0\ncharge time = 3600\n"
        )
        self._log = profile.with_suffix(".log")
        command = [*host.namespace.prefix, program("pev"), "-i", INTERFACE, "-p", profile]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        stack.callback(self.stop)

    @property
    def said(self):
        return self._log.read_text()

    @property
    def joined(self):
        return "Charging (" in self.said

    def wait_until_joined(self, timeout_s=30):
        deadline_s = time.monotonic() + timeout_s
        while not self.joined:
            assert time.monotonic() < deadline_s, self.said[-2000:]
            time.sleep(0.02)

    def stop(self):
        self.process.kill()
        self.process.wait()
