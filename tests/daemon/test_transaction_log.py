"""A run's transaction log: what is stored, `evcell v2g log`, and the capture as tshark reads it."""

import asyncio
import json
import os
import random
import shutil
import subprocess
from datetime import datetime
from pathlib import Path

import pytest

from evcell.store import Reader
from evcell.verify import verify
from evcell_drivers.roles import Role
from evcell_drivers.traffic import Address, Frame, Layer
from programs import program
from support import EVCELL, car, evcell, evcell_json, in_cell, on_state, play

STORES = Path(__file__).parents[1] / "stores"
MIB = 1 << 20

AGREED = bytes.fromhex("01fe80010000000480400040")  # supportedAppProtocolRes
SDP_REQUEST = bytes.fromhex("01fe9000000000020000")
SDP_RESPONSE = bytes.fromhex("01fe900100000014 fe80000000000000000000000000000c 3b0e 0000")
# CM_SLAC_PARM.REQ, broadcast and padded to Ethernet's least length.
SLAC = bytes.fromhex("ffffffffffff 02aabbccddee 88e1 01 6460 0000 0000 0102030405060708").ljust(
    60, b"\0"
)
NOISE = random.Random(1).randbytes(65_544)
IPV6 = Address("fe80::e%plc0", 50001), Address("fe80::c%plc0", 15118)
IPV4 = Address("192.0.2.7", 50002), Address("192.0.2.1", 15118)


def stored(data):
    with Reader(data) as store:
        run_id = store.find_run("last")
        assert verify(store, run_id)["problems"] == []
        return list(store.frames(run_id))


def tap(virtual, wire):
    """Note what passes on each of the vehicle's connections, at the vehicle's end."""
    dial = virtual.bench.dial

    async def tapped(factory):
        transport, protocol = await dial(factory)
        wire.append(passed := {"received": b"", "sent": b""})

        def through(direction, carry):
            def carry_noted(data):
                passed[direction] += data
                carry(data)

            return carry_noted

        transport.write = through("received", transport.write)
        protocol.data_received = through("sent", protocol.data_received)
        return transport, protocol

    virtual.bench.dial = tapped


@pytest.fixture(scope="module")
def discharge(tmp_path_factory):
    """Its handshake fails three times, until it is replugged, so it has four connections."""
    data, wire = tmp_path_factory.mktemp("discharge"), []
    faults = ["vehicle-no-bpt@plug-in"]
    played = play(data, "dc-discharge", car(0.03), faults=faults, prepare=lambda v: tap(v, wire))
    assert (played.result["outcome"], len(wire)) == ("completed", 4)
    return data, played, wire


def record_in_a_run(data, script):
    """`script(record)` plays the driver, in a run that has no frames of its own."""

    async def scenario(virtual):
        binding = virtual.cell.devices[Role.VEHICLE_LINK].driver.binding

        def record(*details):
            binding.record(Frame(asyncio.get_running_loop().time(), *details))

        record(Layer.V2GTP, True, b"before the run")
        assert (await virtual.command("start", sequence="recharge"))["ok"]
        await asyncio.sleep(1.1)
        return await script(record, virtual)

    return in_cell(data, car(1), scenario)


def event(name, **fields):
    return {"message": name, "fields": fields}


@pytest.fixture(scope="module")
def all_layers(tmp_path_factory):
    async def script(record, _):
        for details in (
            (
                Layer.SLAC,
                True,
                SLAC,
                event("CM_SLAC_PARM.REQ", run_id="0102030405060708") | {"note": 1},
            ),
            (Layer.SDP, True, SDP_REQUEST, None, IPV6[0], None),
            (Layer.SDP, False, SDP_RESPONSE, None, *IPV6),
            (Layer.TCP, True, b"", event("Connected"), *IPV6),
            (Layer.TLS, True, b"", event("handshake", subject="\x1b[2J\nCN=car"), *IPV6),
            (Layer.V2GTP, False, AGREED, None, *IPV6),
            (Layer.V2GTP, True, NOISE[:1], None, *IPV4),
            (Layer.V2GTP, True, NOISE, None, *IPV6),
            (Layer.V2GTP, True, NOISE, None, *IPV6),
            (Layer.TCP, False, b"", event("Closed"), *IPV6),
            (Layer.TCP, True, b"", event("Connected"), *IPV6),
            (Layer.V2GTP, False, AGREED, None, *IPV6),
        ):
            record(*details)
            await asyncio.sleep(0.500001)

    data = tmp_path_factory.mktemp("layers")
    record_in_a_run(data, script)
    return data


def test_every_byte_that_passed_is_stored(discharge):
    data, _, wire = discharge
    frames = stored(data)
    for direction in ("received", "sent"):
        logged = "".join(frame["hex"] for frame in frames if frame["direction"] == direction)
        assert logged == b"".join(passed[direction] for passed in wire).hex()
    names = [frame["message"] for frame in frames if frame["layer"] == "v2gtp"]
    assert (names[0], names[-1], len(set(names))) == (
        "supportedAppProtocolReq",
        "SessionStopRes",
        30,
    )


def test_frames_are_on_the_clocks_of_the_events(discharge):
    data, played, _ = discharge
    frames = stored(data)
    first = next(frame for frame in frames if frame["message"] == "DC_CableCheckReq")
    assert first["time_s"] == pytest.approx(played.entered_s("cable-check"), abs=0.1)
    start = next(each for each in played.events if each["kind"] == "start")
    for frame in frames:
        passed = datetime.fromisoformat(frame["utc"]) - datetime.fromisoformat(start["utc"])
        assert passed.total_seconds() == pytest.approx(frame["time_s"] - start["time_s"], abs=0.002)


def test_the_shutdown_after_a_trip_is_in_the_log(tmp_path):
    played = play(tmp_path, "dc-discharge", car(0.25), faults=["cycler-fault@discharge+2"])
    tripped_s = next(each["time_s"] for each in played.events if each["kind"] == "trip")
    later = {frame["message"] for frame in stored(tmp_path) if frame["time_s"] >= tripped_s}
    assert {"PowerDeliveryReq", "DC_WeldingDetectionRes", "SessionStopRes"} <= later


def test_the_shutdown_after_an_abort_is_in_the_log(tmp_path):
    def prepare(virtual):
        on_state(virtual, "discharge", lambda _: asyncio.ensure_future(virtual.command("abort")), 2)

    assert play(tmp_path, "dc-discharge", car(0.25), prepare=prepare).result["outcome"] == "aborted"
    assert "SessionStopRes" in [frame["message"] for frame in stored(tmp_path)]


def test_a_frame_is_on_the_disk_within_a_second_even_in_a_resting_cell(tmp_path):
    async def script(record, virtual):
        virtual.journal.recorder.flush_clock = asyncio.get_running_loop().time
        virtual.supervisor.run.save()
        for count in range(1, 4):
            record(Layer.V2GTP, False, AGREED)
            await asyncio.sleep(0.6)
            assert len(stored(tmp_path)) == count

    record_in_a_run(tmp_path, script)


def test_each_layer_is_stored_with_what_is_known_of_it(all_layers):
    slac, request, response, _, tls, agreed, _, noise, *_ = frames = stored(all_layers)
    assert [frame["number"] for frame in frames] == list(range(1, 13))
    assert (slac["hex"], slac["message"], slac["vehicle"]) == (SLAC.hex(), "CM_SLAC_PARM.REQ", None)
    assert slac["fields"] == {"run_id": "0102030405060708", "note": 1}
    assert (request["message"], request["direction"]) == ("SECCDiscoveryReq", "received")
    assert (response["fields"]["SECCPort"], response["direction"]) == (15118, "sent")
    assert (tls["layer"], tls["fields"]) == ("tls", {"subject": "\x1b[2J\nCN=car"})
    assert agreed["vehicle"] == {"host": "fe80::e%plc0", "port": 50001}
    assert (noise["hex"], noise["message"]) == (NOISE.hex(), None)
    assert "not a V2GTP frame" in noise["error"]
    apart = datetime.fromisoformat(request["utc"]) - datetime.fromisoformat(slac["utc"])
    assert apart.total_seconds() == 0.500001


@pytest.mark.parametrize(
    ("data", "most_kept"), [(SLAC, 1400), (NOISE[:10_000], 60)], ids=["many", "long"]
)
def test_a_flood_is_bounded_and_counted_and_harms_no_other_layer(tmp_path, data, most_kept):
    async def script(record, _):
        for number in range(3000):
            record(Layer.SLAC, True, data, event("noise", number=number))
            if number % 100 == 0:
                record(Layer.V2GTP, False, AGREED)
            if number % 10 == 0:
                await asyncio.sleep(0.009)

    record_in_a_run(tmp_path, script)
    frames = stored(tmp_path)
    flood = [frame for frame in frames if frame["layer"] == "slac"]
    assert len(flood) <= most_kept
    assert (len(frames) - len(flood), flood[-1]["fields"]) == (30, {"number": 2999})
    expected = 0
    for frame in flood:
        assert frame["fields"].get("number", expected) == expected
        expected += frame["fields"].get("frames", 1)
    assert "LEFT OUT" in evcell("v2g", "log", "last", "--brief", data=tmp_path).stdout
    report = evcell_json("v2g", "pcap", "last", "-o", tmp_path / "out", data=tmp_path)
    assert report["frames_left_out"] == 3000 - sum(each["message"] == "noise" for each in flood)


def test_the_log_counts_toward_the_space_that_a_run_needs(tmp_path):
    async def scenario(virtual):
        virtual.journal.recorder.store.disk.free_bytes = lambda: 40 * MIB
        return await virtual.command("start", sequence="dc-discharge")

    # Five hours: the simulated cell's samples need 3 MiB, and 40 frames a second at least 40.
    assert in_cell(tmp_path, car(67), scenario)["error"]["code"] == "disk-full"


def test_the_listing(discharge):
    data, _, _ = discharge
    frames = stored(data)
    assert evcell_json("v2g", "log", "last", data=data) == frames
    assert f"{len(frames)} frames: evcell v2g log" in evcell("show", "last", data=data).stdout
    _, *lines = evcell("v2g", "log", "last", data=data).stdout.splitlines()
    assert all(frame["message"] in line for frame, line in zip(frames, lines, strict=True))

    _, *brief = evcell("v2g", "log", "last", "--brief", data=data).stdout.splitlines()
    repeats = [int(line.split()[0][1:]) for line in brief if "more like these" in line]
    assert len(brief) - len(repeats) + sum(repeats) == len(frames)
    loop = [line for line in lines if "DC_ChargeLoopReq" in line]
    assert [line for line in brief if "DC_ChargeLoopReq" in line] == [loop[0], loop[-1]]
    first = next(frame["fields"] for frame in frames if frame["message"] == "DC_ChargeLoopReq")
    assert f"PresentSOC={first['DisplayParameters']['PresentSOC']}% " in loop[0]
    assert any("EVSEMaximumDischargePower=60000W" in line for line in brief)


def test_one_frame_in_full(discharge):
    data, _, _ = discharge
    frame = next(each for each in reversed(stored(data)) if each["message"] == "DC_ChargeLoopRes")
    shown = evcell("v2g", "log", "last", "--frame", frame["number"], data=data).stdout
    assert frame["hex"] in shown
    assert frame["utc"] in shown
    assert json.loads(shown[shown.index("{") :]) == frame["fields"]
    assert evcell("v2g", "log", "last", "--frame", 99999, data=data).returncode == 2


def test_what_a_vehicle_sent_stays_text(all_layers):
    shown = evcell("v2g", "log", "last", "--full", data=all_layers).stdout
    assert 'subject="\\u001b[2J\\nCN=car"' in shown
    assert "UNREADABLE: 65544 bytes" in shown
    assert all(line.isprintable() for line in shown.splitlines())


def test_a_run_without_frames_says_so(tmp_path):
    data = shutil.copytree(STORES / "format-2", tmp_path / "data")
    assert "has no transaction log" in evcell("v2g", "log", "last", data=data).stdout
    assert evcell_json("v2g", "log", "last", data=data) == []
    assert "v2g" not in evcell("show", "last", data=data).stdout
    done = evcell("v2g", "pcap", "last", "-o", tmp_path / "out", data=data)
    assert (done.returncode, "has no transaction log" in done.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["evcell.sqlite", "no-folder/out.pcap"])
def test_a_capture_that_may_not_be_written(tmp_path, name):
    data = shutil.copytree(STORES / "format-3", tmp_path / "data")
    done = evcell("v2g", "pcap", "last", "-o", data / name, data=data)
    assert (done.returncode, done.stderr.startswith(f"evcell: {data / name}: ")) == (2, True)
    assert stored(data)


def test_a_capture_goes_to_standard_output_unless_that_is_a_terminal(all_layers, tmp_path):
    def pcap(*options, stdout=subprocess.PIPE):
        command = [*EVCELL, "v2g", "pcap", "last", "--data", all_layers, "-o", *options]
        return subprocess.run(command, cwd=tmp_path, stdout=stdout, timeout=60)

    piped = pcap("-")
    assert (piped.returncode, list(tmp_path.iterdir())) == (0, [])
    pcap("./-")
    assert piped.stdout == (tmp_path / "-").read_bytes()
    assert pcap("-", "--json").returncode == 2
    screen, terminal = os.openpty()
    with os.fdopen(screen), os.fdopen(terminal):
        assert pcap("-", stdout=terminal).returncode == 2


def read_capture(data, folder):
    """Each packet's fields and each TCP stream's bytes, once tshark has found no fault."""
    capture = folder / "run.pcap"
    assert evcell("v2g", "pcap", "last", "-o", capture, data=data).returncode == 0

    def tshark(*options):
        checksums = [f"-o{protocol}.check_checksum:TRUE" for protocol in ("ip", "tcp", "udp")]
        command = [program("tshark"), "-n", "-r", capture, *checksums, *options]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    faults = "_ws.malformed || _ws.expert.severity >= warning || frame.len > 1514"
    assert tshark("-Y", f"{faults} || (tcp.analysis.flags && !tcp.analysis.reused_ports)") == ""
    names = ["frame.time_epoch", "frame.protocols", "ip.src", "ipv6.src", "ipv6.dst", "udp.dstport"]
    names += ["udp.payload", "tcp.srcport", "tcp.stream", "tcp.flags.fin"]
    rows = tshark("-Tfields", *(f"-e{name}" for name in names)).splitlines()
    packets = [dict(zip(names, row.split("\t"), strict=True)) for row in rows]

    streams = []
    numbers = sorted({int(packet["tcp.stream"]) for packet in packets if packet["tcp.stream"]})
    followed = tshark("-q", *(f"-zfollow,tcp,raw,{number}" for number in reversed(numbers)))
    for line in followed.splitlines():
        if line.startswith("Follow:"):
            streams.append({"received": b"", "sent": b""})
        elif line and not line.startswith(("=", "Filter:", "Node")):
            streams[-1]["sent" if line.startswith("\t") else "received"] += bytes.fromhex(line)
    return packets, streams


def test_the_capture_of_a_discharge_has_the_bytes_of_each_connection(discharge, tmp_path):
    data, _, wire = discharge
    _, streams = read_capture(data, tmp_path)
    assert streams == wire


def test_the_capture_of_every_layer(all_layers, tmp_path):
    (slac, request, response, *tcp), streams = read_capture(all_layers, tmp_path)
    assert streams == [
        {"received": NOISE * 2, "sent": AGREED},
        {"received": NOISE[:1], "sent": b""},
        {"received": b"", "sent": AGREED},
    ]
    assert "homeplug-av" in slac["frame.protocols"]
    utc = datetime.fromisoformat(stored(all_layers)[0]["utc"])
    assert slac["frame.time_epoch"] == f"{utc.timestamp():.6f}000"
    route = "ipv6.src", "ipv6.dst", "udp.dstport", "udp.payload"
    assert [request[key] for key in route] == ["fe80::e", "ff02::1", "15118", SDP_REQUEST.hex()]
    assert [response[key] for key in route] == ["fe80::c", "fe80::e", "50001", SDP_RESPONSE.hex()]
    assert {(each["ip.src"] or each["ipv6.src"], each["tcp.srcport"]) for each in tcp} == {
        ("fe80::e", "50001"),
        ("fe80::c", "15118"),
        ("192.0.2.7", "50002"),
        ("192.0.2.1", "15118"),
    }
    closers = [each["tcp.srcport"] for each in tcp if each["tcp.flags.fin"] in ("1", "True")]
    assert closers == ["15118", "50001"]
