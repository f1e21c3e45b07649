"""The HomePlug management messages that SLAC uses, as Ethernet frames."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

ETHER_TYPE = 0x88E1
BROADCAST = b"\xff" * 6
CARRIER_GROUPS = 58
KEY_BYTES = 16

_HEADER = struct.Struct("<6s6s3sH2x")  # to, from, preamble, kind, and no fragments
_PREAMBLE = ETHER_TYPE.to_bytes(2, "big") + b"\x01"  # HomePlug AV 1.1
_SHORTEST_FRAME_BYTES = 60


class Kind(IntEnum):
    CM_SET_KEY_REQ = 0x6008
    CM_SET_KEY_CNF = 0x6009
    CM_SLAC_PARM_REQ = 0x6064
    CM_SLAC_PARM_CNF = 0x6065
    CM_START_ATTEN_CHAR_IND = 0x606A
    CM_ATTEN_CHAR_IND = 0x606E
    CM_ATTEN_CHAR_RSP = 0x606F
    CM_MNBC_SOUND_IND = 0x6076
    CM_VALIDATE_REQ = 0x6078
    CM_VALIDATE_CNF = 0x6079
    CM_SLAC_MATCH_REQ = 0x607C
    CM_SLAC_MATCH_CNF = 0x607D
    CM_ATTEN_PROFILE_IND = 0x6086

    @property
    def title(self) -> str:
        return ".".join(self.name.rsplit("_", 1))


class _Layout:
    """From words such as `run_id:8s`, each a name and a `struct` code. Padding has no name."""

    def __init__(self, description: str) -> None:
        words = [word.split(":") for word in description.split()]
        self.blank = {name: b"" if code.endswith("s") else 0 for name, code in words if name}
        self.body = struct.Struct("<" + "".join(code for _, code in words))


_PURPOSE = "application:B security:B"
_KEY_RUN = "my_nonce:4s your_nonce:4s protocol:B protocol_run:H protocol_message:B coordinator:B"
_SOUNDING = "sounds:B timeout_100ms:B response_type:B forwarding_mac:6s"
_RESULT = f"{_PURPOSE} vehicle_mac:6s run_id:8s vehicle_id:17s charger_id:17s"
_PAIR = (
    f"{_PURPOSE} length:H vehicle_id:17s vehicle_mac:6s charger_id:17s charger_mac:6s run_id:8s :8x"
)
_PROFILE = f"attenuation_db:{CARRIER_GROUPS}s"
_KEY = f"key:{KEY_BYTES}s"  # always the last field

_LAYOUTS = {
    Kind.CM_SET_KEY_REQ: _Layout(f"key_type:B {_KEY_RUN} network_id:7s key_select:B {_KEY}"),
    Kind.CM_SET_KEY_CNF: _Layout(f"result:B {_KEY_RUN}"),
    Kind.CM_SLAC_PARM_REQ: _Layout(f"{_PURPOSE} run_id:8s"),
    Kind.CM_SLAC_PARM_CNF: _Layout(f"target_mac:6s {_SOUNDING} {_PURPOSE} run_id:8s"),
    Kind.CM_START_ATTEN_CHAR_IND: _Layout(f"{_PURPOSE} {_SOUNDING} run_id:8s"),
    # Random filler follows, of which Qualcomm's `pev` sends less than it should.
    Kind.CM_MNBC_SOUND_IND: _Layout(f"{_PURPOSE} vehicle_id:17s remaining:B run_id:8s"),
    Kind.CM_ATTEN_PROFILE_IND: _Layout(f"vehicle_mac:6s groups:B :x {_PROFILE}"),
    Kind.CM_ATTEN_CHAR_IND: _Layout(f"{_RESULT} sounds:B groups:B {_PROFILE}"),
    Kind.CM_ATTEN_CHAR_RSP: _Layout(f"{_RESULT} result:B"),
    Kind.CM_VALIDATE_REQ: _Layout("signal_type:B timer:B result:B"),
    Kind.CM_VALIDATE_CNF: _Layout("signal_type:B toggles:B result:B"),
    Kind.CM_SLAC_MATCH_REQ: _Layout(_PAIR),
    Kind.CM_SLAC_MATCH_CNF: _Layout(f"{_PAIR} network_id:7s :x {_KEY}"),
}


@dataclass(frozen=True)
class Message:
    kind: Kind
    destination: bytes
    fields: Mapping[str, Any]  # those left out are sent as zeros
    source: bytes = b""  # of one that was received


def encode(message: Message, source: bytes) -> bytes:
    layout = _LAYOUTS[message.kind]
    header = _HEADER.pack(message.destination, source, _PREAMBLE, message.kind)
    body = layout.body.pack(*{**layout.blank, **message.fields}.values())
    return (header + body).ljust(_SHORTEST_FRAME_BYTES, b"\0")


def kind_of(frame: bytes) -> Kind | None:
    """None for a frame that is no part of SLAC."""
    if len(frame) < _HEADER.size:
        return None
    _, _, preamble, number = _HEADER.unpack_from(frame)
    return Kind(number) if preamble == _PREAMBLE and number in _LAYOUTS else None


def decode(kind: Kind, frame: bytes) -> Message | None:
    """None if the frame is cut short."""
    layout = _LAYOUTS[kind]
    if len(frame) < _HEADER.size + layout.body.size:
        return None
    destination, source, _, _ = _HEADER.unpack_from(frame)
    values = layout.body.unpack_from(frame, _HEADER.size)
    return Message(kind, destination, dict(zip(layout.blank, values, strict=True)), source)


def for_the_log(kind: Kind, frame: bytes) -> tuple[bytes, dict[str, Any]]:
    """The frame and its decoding, with zeros for as much of a network key as it holds."""
    layout = _LAYOUTS[kind]
    if "key" in layout.blank:
        key_offset = _HEADER.size + layout.body.size - KEY_BYTES
        frame = frame[:key_offset].ljust(len(frame), b"\0")
    message = decode(kind, frame)
    if message is None:
        return frame, {"message": kind.title, "fields": {}, "error": "the frame is cut short"}
    fields = {"source_mac": message.source, "destination_mac": message.destination}
    fields |= message.fields
    shown = {name: _shown(name, value) for name, value in fields.items()}
    return frame, {"message": kind.title, "fields": shown}


def _shown(name: str, value: int | bytes) -> int | str | list[int]:
    if isinstance(value, int):
        return value
    if name == "attenuation_db":
        return list(value)
    return value.hex(":") if name.endswith("_mac") else value.hex()
