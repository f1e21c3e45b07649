"""A transaction log as a packet capture.

The log holds what passed through sockets, so the Ethernet, IP, TCP and UDP headers are made up
here. SLAC frames are whole already.
"""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import BinaryIO

from evcell.store import Document
from evcell.store.frames import LEFT_OUT
from evcell_drivers.traffic import Layer, TcpEvent

Host = IPv4Address | IPv6Address

# Times in microseconds, version 2.4, no zone, the longest packet, and Ethernet.
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 18, 1)
_EPOCH = datetime.fromtimestamp(0, UTC)

_TCP, _UDP = 6, 17
_FIN, _SYN, _PUSH, _ACK = 0x01, 0x02, 0x08, 0x10
_HOP_LIMIT = 64
_SEGMENT_BYTES = 1440  # what Ethernet leaves after IPv6 and TCP
_WINDOW_BYTES = 65535
_ACKNOWLEDGE_AFTER_BYTES = 4 * _SEGMENT_BYTES

_V2G_PORT = 15118
_PRIVATE_PORTS = range(49152, 65536)
_VEHICLE_MAC, _CHARGER_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
# By IP version, for an end whose address is not known.
_VEHICLE_HOSTS = {4: ip_address("169.254.0.1"), 6: ip_address("fe80::1")}
_CHARGER_HOSTS = {4: ip_address("169.254.0.2"), 6: ip_address("fe80::2")}


@dataclass
class Tally:
    packets: int = 0
    frames_left_out: int = 0  # of the log already


def write_pcap(frames: Iterable[Document], file: BinaryIO) -> Tally:
    file.write(_FILE_HEADER)
    network, tally = _Network(), Tally()
    for frame in frames:
        if frame["message"] == LEFT_OUT:
            tally.frames_left_out += frame["fields"]["frames"]
            continue
        since_epoch = datetime.fromisoformat(frame["utc"]) - _EPOCH
        time = divmod(since_epoch // timedelta(microseconds=1), 1_000_000)
        for packet in network.packets_of(frame):
            file.write(struct.pack("<IIII", *time, len(packet), len(packet)) + packet)
            tally.packets += 1
    return tally


@dataclass
class _End:
    mac: bytes
    host: Host
    port: int
    sequence: int = 0  # of the next byte that it sends
    acknowledged: int = 0  # how far the other end has confirmed that


_ALL_NODES = _End(bytes.fromhex("333300000001"), IPv6Address("ff02::1"), _V2G_PORT)


class _Network:
    def __init__(self) -> None:
        self._open: dict[str, _Connection] = {}
        self._made = 0

    def packets_of(self, frame: Document) -> Iterator[bytes]:
        data, received = bytes.fromhex(frame["hex"]), frame["direction"] == "received"
        key = str((frame["vehicle"], frame["charger"]))
        match Layer(frame["layer"]):
            case Layer.SLAC if data:
                yield data
            case Layer.SDP if data:
                yield _discovery(*_ends(frame, _PRIVATE_PORTS[0]), data, received)
            case Layer.TCP:
                yield from self._event(key, frame, by_vehicle=received)
            case Layer.V2GTP if data:
                if key not in self._open:  # a flood kept its opening out of the log
                    self._open[key] = self._new_connection(frame)
                    yield from self._open[key].open()
                yield from self._open[key].send(data, by_vehicle=received)

    def _event(self, key: str, frame: Document, *, by_vehicle: bool) -> Iterator[bytes]:
        match frame["message"]:
            case TcpEvent.CONNECTED:
                self._open[key] = self._new_connection(frame)
                yield from self._open[key].open()
            case TcpEvent.REFUSED:
                refused = self._new_connection(frame)
                yield from refused.open()
                yield from refused.close(by_vehicle=False)
            case TcpEvent.CLOSED if key in self._open:
                yield from self._open.pop(key).close(by_vehicle=by_vehicle)

    def _new_connection(self, frame: Document) -> "_Connection":
        spare_port = _PRIVATE_PORTS[self._made % len(_PRIVATE_PORTS)]
        self._made += 1
        # A reader tells two connections between the same ports apart by their first numbers.
        return _Connection(*_ends(frame, spare_port), first_sequence=self._made << 16)


class _Connection:
    def __init__(self, vehicle: _End, charger: _End, first_sequence: int) -> None:
        self._vehicle, self._charger = vehicle, charger
        vehicle.sequence = charger.sequence = first_sequence

    def open(self) -> Iterator[bytes]:
        return self._shake_hands(self._vehicle, self._charger, _SYN, _SYN | _ACK)

    def close(self, *, by_vehicle: bool) -> Iterator[bytes]:
        return self._shake_hands(*self._facing(by_vehicle), _FIN | _ACK, _FIN | _ACK)

    def send(self, data: bytes, *, by_vehicle: bool) -> Iterator[bytes]:
        sender, receiver = self._facing(by_vehicle)
        for start in range(0, len(data), _SEGMENT_BYTES):
            yield _segment(sender, receiver, _PUSH | _ACK, data[start : start + _SEGMENT_BYTES])
            if sender.sequence - sender.acknowledged >= _ACKNOWLEDGE_AFTER_BYTES:
                yield _segment(receiver, sender, _ACK)

    def _facing(self, by_vehicle: bool) -> tuple[_End, _End]:
        return (self._vehicle, self._charger) if by_vehicle else (self._charger, self._vehicle)

    @staticmethod
    def _shake_hands(first: _End, second: _End, flags: int, answer: int) -> Iterator[bytes]:
        yield _segment(first, second, flags)
        yield _segment(second, first, answer)
        yield _segment(first, second, _ACK)


def _ends(frame: Document, spare_port: int) -> tuple[_End, _End]:
    """The vehicle and the charger."""
    vehicle, charger = frame["vehicle"] or {}, frame["charger"] or {}
    vehicle_host, charger_host = _host_of(vehicle), _host_of(charger)
    known = vehicle_host or charger_host
    version = known.version if known else 6
    if charger_host is None or charger_host.version != version:
        charger_host = _CHARGER_HOSTS[version]
    vehicle_host = vehicle_host or _VEHICLE_HOSTS[version]
    return (
        _End(_VEHICLE_MAC, vehicle_host, vehicle.get("port") or spare_port),
        _End(_CHARGER_MAC, charger_host, charger.get("port") or _V2G_PORT),
    )


def _host_of(address: Document) -> Host | None:
    """None unless it names one machine."""
    with suppress(KeyError, ValueError):
        host = ip_address(address["host"])
        if not (host.is_unspecified or host.is_multicast):
            return getattr(host, "ipv4_mapped", None) or host
    return None


def _discovery(vehicle: _End, charger: _End, data: bytes, received: bool) -> bytes:
    if not received:
        return _datagram(charger, vehicle, data)
    return _datagram(vehicle, _ALL_NODES if vehicle.host.version == 6 else charger, data)


def _datagram(source: _End, target: _End, data: bytes) -> bytes:
    header = struct.pack(">HHH", source.port, target.port, 8 + len(data))
    return _packet(source, target, _UDP, header, data)


def _segment(source: _End, target: _End, flags: int, data: bytes = b"") -> bytes:
    """It moves both ends' counts on."""
    target.acknowledged = target.sequence if flags & _ACK else 0
    numbers = source.sequence % 2**32, target.acknowledged % 2**32
    source.sequence += len(data) + bool(flags & (_SYN | _FIN))
    words = 5 << 4  # the header's length
    header = struct.pack(
        ">HHIIBBH", source.port, target.port, *numbers, words, flags, _WINDOW_BYTES
    )
    urgent_pointer = bytes(2)
    return _packet(source, target, _TCP, header, urgent_pointer + data)


def _packet(source: _End, target: _End, protocol: int, before: bytes, after: bytes) -> bytes:
    """`before` and `after` stand on either side of the TCP or UDP checksum."""
    hosts, length = source.host.packed + target.host.packed, len(before) + 2 + len(after)
    pseudo_header = hosts + struct.pack(">HH", protocol, length)
    checksum = _checksum(pseudo_header + before + after)
    if protocol == _UDP and not any(checksum):
        checksum = b"\xff\xff"  # zero would mean that there is none
    payload = before + checksum + after
    if source.host.version == 6:
        ether_type = 0x86DD
        header = struct.pack(">IHBB", 6 << 28, length, protocol, _HOP_LIMIT)
    else:
        ether_type, do_not_fragment = 0x0800, 0x4000
        header = struct.pack(">BxH2xHBB", 0x45, 20 + length, do_not_fragment, _HOP_LIMIT, protocol)
        header += _checksum(header + hosts)
    return target.mac + source.mac + ether_type.to_bytes(2) + header + hosts + payload


def _checksum(data: bytes) -> bytes:
    # The ones' complement sum of a number's 16-bit words is its remainder by 0xFFFF.
    total = int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF
    return (-total % 0xFFFF).to_bytes(2)
