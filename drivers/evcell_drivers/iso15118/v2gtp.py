"""V2GTP: each message travels behind a header that names its schema and its length."""

import struct
from collections.abc import Iterator

from evcell_drivers.iso15118.exi import DecodeError, Element
from evcell_drivers.iso15118.messages import common, dc, handshake

MAX_PAYLOAD_BYTES = 1 << 16  # the longest request, a full power profile, needs about 45 kB
SCHEMAS = {0x8001: handshake.SCHEMA, 0x8002: common.SCHEMA, 0x8004: dc.SCHEMA}

_VERSION = b"\x01\xfe"
_HEADER = struct.Struct(">2sHI")
_PAYLOAD_TYPES = {
    kind: payload_type for payload_type, schema in SCHEMAS.items() for kind in schema.roots.values()
}


def frame(message: Element) -> bytes:
    payload_type = _PAYLOAD_TYPES[type(message)]
    payload = SCHEMAS[payload_type].encode(message)
    return _HEADER.pack(_VERSION, payload_type, len(payload)) + payload


class MessageStream:
    """The messages in a stream of bytes, wherever it was split."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Element]:
        """The messages that `data` completes. After a DecodeError the stream is of no more use."""
        self._buffer += data
        return iter(self._next_message, None)

    def _next_message(self) -> Element | None:
        if len(self._buffer) < _HEADER.size:
            return None
        version, payload_type, length = _HEADER.unpack_from(self._buffer)
        if version != _VERSION:
            raise DecodeError(f"not a V2GTP frame: it begins with {version.hex(' ')}")
        if payload_type not in SCHEMAS:
            raise DecodeError(f"payload type {payload_type:#06x} is not part of a DC exchange")
        if length > MAX_PAYLOAD_BYTES:
            raise DecodeError(
                f"a payload of {length} bytes is over the {MAX_PAYLOAD_BYTES} allowed"
            )
        end = _HEADER.size + length
        if len(self._buffer) < end:
            return None
        payload = bytes(self._buffer[_HEADER.size : end])
        del self._buffer[:end]
        return SCHEMAS[payload_type].decode(payload)
