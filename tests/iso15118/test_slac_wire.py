"""SLAC on packet sockets in namespaces. Debian's `pev` is the vehicle, and tshark a reader."""

import asyncio
import socket
import struct
import subprocess
import sys
from itertools import pairwise
from xml.etree import ElementTree

import pytest

from evcell_drivers.iso15118.approach import Witness
from evcell_drivers.iso15118.slac import Slac, SlacSettings
from evcell_drivers.links import DeviceError
from powerline import INTERFACE, Pev, Powerline, inside, raw_socket
from programs import program


class Cell:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.line = stack, folder, Powerline(stack)
        self.host = self.line.charger()
        self.frames, self.progress, self.failures = [], [], []

    def vehicle(self, attenuation_db=25):
        vehicle = self.line.vehicle()
        vehicle.modem.couple(self.host.modem, attenuation_db)
        return vehicle

    def pev(self, vehicle, **options):
        return Pev(self.stack, vehicle, self.folder, **options)

    def run(self, script, interface=INTERFACE, **settings):
        """Run `script(slac)` in the charger's namespace. An exception in any callback fails it."""

        async def main():
            errors = []
            asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
            witness = Witness(self.frames.append, self.progress.append, self.failures.append)
            slac = Slac(SlacSettings(**settings), interface, witness)
            try:
                assert await slac.open() == f"SLAC on {interface}"
                await script(slac)
            finally:
                await slac.close()
            assert not errors

        inside(self.host.namespace, asyncio.run, main())

    def reaches(self, vehicle, wait_s):
        """Whether the vehicle can send 100 kB to the charger over TCP and IPv6."""
        vehicle.namespace.ip("neighbour flush all")
        with inside(self.host.namespace, socket.socket, socket.AF_INET6) as server:
            server.bind(("::", 0))
            server.listen()
            address = (f"{self.host.address}%{INTERFACE}", server.getsockname()[1])
            try:
                client = inside(vehicle.namespace, socket.create_connection, address, wait_s)
            except TimeoutError:
                return False
            with client, server.accept()[0] as connection:
                for _ in range(10):
                    client.sendall(bytes(10_000))
                    assert connection.recv(10_000, socket.MSG_WAITALL) == bytes(10_000)
        return True


@pytest.fixture
def cell(cleanup, tmp_path):
    return Cell(cleanup, tmp_path)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def test_ipv6_passes_from_the_match_with_pev_until_the_withdrawal(cell):
    vehicle = cell.vehicle()

    async def script(slac):
        assert not cell.reaches(vehicle, wait_s=0.3)
        for _ in range(2):
            slac.invite()
            pev = cell.pev(vehicle)
            await asyncio.to_thread(pev.wait_until_joined)
            await slac.close()
            await slac.open()
            assert cell.reaches(vehicle, wait_s=10)
            slac.withdraw()
            await until(lambda: not vehicle.modem.shares_network_with(cell.host.modem))
            assert not cell.reaches(vehicle, wait_s=0.3)
            pev.stop()

    cell.run(script)
    assert not cell.failures
    assert cell.progress[-1].startswith(f"SLAC matched vehicle {vehicle.mac} at 25.0 dB")


def test_a_neighbouring_pev_that_would_take_any_charger_is_not_matched(cell):
    ours, neighbour = cell.vehicle(), cell.vehicle(attenuation_db=60)

    async def script(slac):
        slac.invite()
        theirs = cell.pev(neighbour, threshold_db=99)
        await until(lambda: "<-- CM_SLAC_MATCH.CNF ?" in theirs.said)
        await asyncio.to_thread(cell.pev(ours).wait_until_joined)
        assert not theirs.joined

    cell.run(script, timeout_s=50)
    assert ours.modem.shares_network_with(cell.host.modem)
    assert not neighbour.modem.shares_network_with(cell.host.modem)
    assert not cell.failures


def dissect(frames, folder):
    """For each type of message, the fields that tshark finds in the last, by their last names."""
    capture = folder / "slac.pcap"
    records = (struct.pack("<4I", 0, 0, len(each), len(each)) + each for each in frames)
    capture.write_bytes(struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    command = [program("tshark"), "-n", "-r", capture, "-T", "pdml"]
    document = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    assert "_ws.malformed" not in document
    messages = {}
    for packet in ElementTree.fromstring(document):
        fields = {}
        for field in packet.iterfind("proto[@name='homeplug-av']//field"):
            fields.setdefault(field.get("name").split(".")[-1], []).append(field.get("show"))
        messages[fields["mmtype"][0]] = {name: " ".join(shown) for name, shown in fields.items()}
    return messages


def test_tshark_reads_our_frames_as_we_meant_them(cell):
    vehicle = cell.vehicle()

    async def script(slac):
        slac.invite()
        await asyncio.to_thread(cell.pev(vehicle).wait_until_joined)

    cell.run(script)
    assert not [each for each in cell.frames if "error" in each.decoding]
    identifier, key = (part.hex(":") for part in vehicle.modem.network)
    run_id = vehicle.sent[-2][69:77].hex(":")  # from its match request
    common = {"mmver": "1", "apptype": "0x00", "sectype": "0x00", "runid": run_id}
    expected = {
        "0x6008": {"key_type": "0x01", "pid": "0x04", "peks": "0x01"}
        | {"nid": identifier, "nw_key": key},
        "0x6065": common
        | {"sound_target": "ff:ff:ff:ff:ff:ff", "forwarding_sta": vehicle.mac}
        | {"sound_count": "0x0a", "time_out": "6", "resptype": "0x01"},
        "0x606e": common | {"source_mac": vehicle.mac, "sounds_count": "10", "groups_count": "58"},
        "0x607d": common
        | {"length": "0x0056", "pev_mac": vehicle.mac, "evse_mac": cell.host.mac}
        | {"nid": identifier, "nmk": key},
    }
    found = dissect(cell.host.sent, cell.folder)
    assert found.keys() == expected.keys()
    for kind, fields in expected.items():
        assert {name: found[kind][name] for name in fields} == fields
    assert sum(map(int, found["0x606e"]["aag"].split())) == 58 * 25


def test_the_network_identifier_is_derived_as_by_hpavkey(cell, monkeypatch):
    def derived(what):
        command = [program("hpavkey"), what, "HomePlugAV0123"]
        return bytes.fromhex(subprocess.run(command, capture_output=True, text=True).stdout)

    key, identifier = derived("-M"), derived("-N")
    monkeypatch.setattr("secrets.token_bytes", lambda count: key[:count])

    async def script(slac):
        slac.invite()
        await until(lambda: cell.host.modem.network)

    cell.run(script)
    assert cell.host.modem.network == (identifier[:7], key)


def test_a_backlog_of_frames_is_read_a_few_at_a_turn(cell):
    sound = (b"\xff" * 6 + bytes.fromhex("020000000009 88e1 01 7660")).ljust(71, b"\0")
    counts = [0]

    async def script(slac):
        for _ in range(100):
            cell.host.modem.to_host(sound)
        async with asyncio.timeout(30):
            while counts[-1] < 100:
                await asyncio.sleep(0)
                counts.append(len(cell.frames))

    cell.run(script)
    assert max(after - before for before, after in pairwise(counts)) == 16


def test_an_interface_that_goes_is_named_and_found_again_when_it_returns(cell, monkeypatch):
    monkeypatch.setattr("evcell_drivers.iso15118.slac.modem._RETRY_S", 0.01)
    namespace = cell.host.namespace
    namespace.join("usb0", namespace, "far0")

    async def script(slac):
        namespace.ip("link delete usb0")
        slac.invite()
        await until(lambda: cell.failures)
        namespace.join("usb0", namespace, "far0")
        namespace.ip("link set usb0 address 02:00:00:00:00:77")
        with raw_socket("far0", 0x88E1) as far_end:
            far_end.settimeout(10)
            slac.invite()
            assert far_end.recv(100)[6:12].hex() == "020000000077"

    cell.run(script, "usb0")
    assert "did not confirm its network key: the interface has gone" in cell.failures[0].message


@pytest.mark.parametrize(
    ("interface", "expected"),
    [
        ("plc9", "no network interface 'plc9'"),
        ("plc0\0", "no network interface"),
        ("lo", "SLAC on lo: it is not Ethernet"),
        ("plc0", "SLAC on plc0: the interface is down"),
    ],
)
def test_an_unfit_interface_is_refused(cell, interface, expected):
    cell.host.namespace.ip("link set plc0 down")
    with pytest.raises(DeviceError, match=expected):
        cell.run(None, interface)


OPEN = """
import asyncio
from evcell_drivers.iso15118.approach import Witness
from evcell_drivers.iso15118.slac import Slac, SlacSettings
print(asyncio.run(Slac(SlacSettings(), "plc0", Witness(print, print, print)).open()))
"""


@pytest.mark.parametrize(
    ("capabilities", "expected"),
    [("-all", "DeviceError: SLAC on plc0: no packet socket"), ("-all,+net_raw", "SLAC on plc0\n")],
)
def test_cap_net_raw_is_needed_and_is_enough(cell, capabilities, expected):
    limits = [program("setpriv"), "--inh-caps=-all", f"--bounding-set={capabilities}"]
    command = [*cell.host.namespace.prefix, *limits, sys.executable, "-c", OPEN]
    done = subprocess.run(command, capture_output=True, text=True)
    assert expected in done.stdout + done.stderr
    assert ("CAP_NET_RAW" in done.stderr) == (capabilities == "-all")


START_A_CHILD = """
import socket, subprocess
from evcell_drivers.iso15118.slac import Slac, SlacSettings
Slac(SlacSettings(), "plc0", None)
socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
subprocess.run(["grep", "^Cap[PE]", "/proc/self/status"])
"""


def test_a_child_does_not_get_the_capability(cell):
    # With noroot, root gets nothing from an exec, like the service's user.
    ambient = "--securebits=+noroot", "--inh-caps=-all,+net_raw", "--ambient-caps=+net_raw"
    command = [program("setpriv"), *ambient, sys.executable, "-c", START_A_CHILD]
    done = subprocess.run([*cell.host.namespace.prefix, *command], capture_output=True, text=True)
    assert done.stdout.split() == ["CapPrm:", "0" * 16, "CapEff:", "0" * 16], done.stderr
