"""The vehicle's control units, as a tester meets them at the OBD socket."""

import struct
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from evcell_simulators.instruments.base import counts
from evcell_simulators.instruments.can_nodes import ENGINE_RPM, CanNode, Frame
from evcell_simulators.physics.world import World

_PADDING = b"\xaa"
_CLEAR_TO_SEND = 0x30
_SERVICE_NOT_SUPPORTED = 0x11
_OUT_OF_RANGE = 0x31

Service = Callable[[bytes], bytes | None]  # from a request's parameters to the whole reply


class _Unit:
    """Its side of ISO-TP. It takes only requests of a single frame, padded to eight bytes."""

    def __init__(self, services: Mapping[int, Service]) -> None:
        self._services = services
        self._held: deque[bytes] = deque()  # until flow control asks for them

    def answer(self, frame: bytes) -> list[bytes]:
        if len(frame) != 8:
            return []
        if frame[0] == _CLEAR_TO_SEND:
            block = min(frame[1] or len(self._held), len(self._held))
            return [self._held.popleft() for _ in range(block)]
        self._held.clear()
        if not 1 <= frame[0] <= 7:
            return []
        if service := self._services.get(frame[1]):
            reply = service(frame[2 : 1 + frame[0]])
        else:
            reply = bytes([0x7F, frame[1], _SERVICE_NOT_SUPPORTED])
        return [self._first_frame(reply)] if reply else []

    def _first_frame(self, reply: bytes) -> bytes:
        if len(reply) <= 7:
            return bytes([len(reply)]) + reply
        for number, at in enumerate(range(6, len(reply), 7), start=1):
            self._held.append(bytes([0x20 + number % 16]) + reply[at : at + 7])
        return struct.pack(">H", 0x1000 + len(reply)) + reply[:6]


class ObdSocket(CanNode):
    """An engine unit, which holds every trouble code, and a hybrid unit like Toyota's."""

    silenced_by = frozenset({"obd-silent"})

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._car = car = world.car
        self._pending_codes = car.pending_codes
        self._pids: dict[bytes, Callable[[], bytes | None]] = {
            b"\x00": lambda: self._supported(0x00),
            b"\x01": self._status,
            b"\x0c": lambda: counts(ENGINE_RPM * car.engine_on, 0.25).to_bytes(2),
            b"\x0d": lambda: bytes([counts(car.speed_mps * 3.6, 1, highest=255)]),
            b"\x42": lambda: counts(car.low_voltage.voltage_v, 0.001).to_bytes(2),
            b"\x5b": self._soc,
            b"\x9a": self._pack,
        }
        for base in (0x20, 0x40, 0x60, 0x80):  # each list tells of the next
            self._pids[bytes([base])] = partial(self._supported, base)
        engine: dict[int, Service] = {
            0x01: self._current_data,
            0x03: lambda _: b"\x43" + _code_list(car.stored_codes),
            0x04: self._erase,
            0x07: lambda _: b"\x47" + _code_list(self._pending_codes),
        }
        hybrid: dict[int, Service] = {
            0x03: lambda _: b"\x43\x00",
            0x07: lambda _: b"\x47\x00",
            0x22: self._data_by_identifier,
        }
        self._units = {0x7E0: _Unit(engine), 0x7D2: _Unit(hybrid)}

    def frames(self) -> list[Frame]:
        return []

    def answer(self, frame: Frame) -> list[Frame]:
        identifier, extended, data = frame
        self.world.advance()
        if extended or identifier not in self._units or not self._car.awake:
            return []
        replies = self._units[identifier].answer(data)
        return [(identifier + 8, False, reply.ljust(8, _PADDING)) for reply in replies]

    def _current_data(self, pid: bytes) -> bytes | None:
        data = self._pids[pid]() if pid in self._pids else None
        return b"\x41" + pid + data if data else None

    def _data_by_identifier(self, identifier: bytes) -> bytes | None:
        if identifier != b"\x1f\x5b":
            return bytes([0x7F, 0x22, _OUT_OF_RANGE])
        soc = self._soc()
        return b"\x62" + identifier + soc if soc else None

    def _erase(self, parameters: bytes) -> bytes:
        self._car.stored_codes.clear()
        self._pending_codes.clear()
        return b"\x44"

    def _supported(self, base: int) -> bytes:
        offsets = (pid[0] - base for pid in self._pids)
        return sum(1 << 32 - offset for offset in offsets if 1 <= offset <= 32).to_bytes(4)

    def _status(self) -> bytes:
        count = len(self._car.stored_codes)
        return bytes([0x80 + count if count else 0, 0, 0, 0])

    def _soc(self) -> bytes | None:
        if "soc-missing" in self.world.faults:
            return None
        return bytes([counts(self._car.pack.reported_soc_percent, 100 / 255)])

    def _pack(self) -> bytes:
        pack = self._car.pack
        current = counts(pack.current_a, 0.1, -0x8000, 0x7FFF)
        return struct.pack(">BxHh", 0x06, counts(pack.voltage_v, 1 / 64), current)


def _code_list(codes: Sequence[str]) -> bytes:
    digits = (f"{4 * 'PCBU'.index(code[0]) + int(code[1]):X}{code[2:]}" for code in codes)
    return bytes([len(codes)]) + bytes.fromhex("".join(digits))
