"""Reads a sorted MDF 4.1 file of one channel group. It shares no code with asammdf, our writer."""

import struct
import zlib
from dataclasses import dataclass
from xml.etree import ElementTree

_MASTER, _TIME = 2, 1
_VALUE_TO_TEXT = 7
_HAS_INVALIDATION_BIT = 2
_TYPES = {(0, 16): "<H", (4, 64): "<d"}  # by data type and bit count


@dataclass
class Block:
    kind: bytes
    links: tuple
    data: bytes


class Mdf:
    """`values` has a list for each channel, with None for an invalid value."""

    def __init__(self, raw):
        self._raw = raw
        assert raw[:12] == b"MDF     4.10"
        header = self._block(64, b"HD")
        (self.start_ns,) = struct.unpack_from("<Q", header.data)
        assert not header.data[12] & 1, "the start is in local time"
        comment = ElementTree.fromstring(self._text(header.links[5]))
        self.facts = {each.get("name"): each.text for each in comment.iter("e")}

        data_group = self._block(header.links[0], b"DG")
        group = self._block(data_group.links[1], b"CG")
        assert data_group.links[0] == group.links[0] == data_group.data[0] == 0
        count, self._value_bytes, flag_bytes = struct.unpack_from("<8xQ8xII", group.data)
        size, data = self._value_bytes + flag_bytes, self._data(data_group.links[2])
        assert len(data) == count * size
        self._records = [data[at : at + size] for at in range(0, len(data), size)]

        self.values, self.units, self.time_channel = {}, {}, None
        address = group.links[1]
        while address:
            channel = self._block(address, b"CN")
            self._read_channel(channel)
            address = channel.links[0]

    def _block(self, address, *kinds):
        mark, kind, length, link_count = struct.unpack_from("<2s2s4xQQ", self._raw, address)
        assert (mark, address % 8, kind in kinds) == (b"##", 0, True)
        links = struct.unpack_from(f"<{link_count}Q", self._raw, address + 24)
        return Block(kind, links, self._raw[address + 24 + 8 * link_count : address + length])

    def _text(self, address):
        return self._block(address, b"TX", b"MD").data.rstrip(b"\0").decode() if address else ""

    def _data(self, address):
        if not address:
            return b""
        block = self._block(address, b"DT", b"DZ", b"DL", b"HL")
        if block.kind == b"DT":
            return block.data
        if block.kind != b"DZ":  # a list's first link is to the next list
            return b"".join(map(self._data, (*block.links[1:], block.links[0])))
        transposed, width, length, packed = struct.unpack_from("<2xBxIQQ", block.data)
        data = zlib.decompress(block.data[24 : 24 + packed])
        assert len(data) == length <= 4 << 20
        if not transposed:
            return data
        rows = length // width
        return b"".join(data[n : rows * width : rows] for n in range(rows)) + data[rows * width :]

    def _read_channel(self, channel):
        kind, sync, data_type, bit, offset, bits, flags, invalid_at = struct.unpack_from(
            "<4B4I", channel.data
        )
        assert bit == 0
        name, layout = self._text(channel.links[2]), struct.Struct(_TYPES[data_type, bits])
        values = [layout.unpack_from(record, offset)[0] for record in self._records]
        if channel.links[4]:
            values = self._converted(values, self._block(channel.links[4], b"CC"))
        if flags & _HAS_INVALIDATION_BIT:
            byte, mask = self._value_bytes + invalid_at // 8, 1 << invalid_at % 8
            pairs = zip(values, self._records, strict=True)
            values = [None if record[byte] & mask else value for value, record in pairs]
        if (kind, sync) == (_MASTER, _TIME):
            self.time_channel = name
        self.values[name], self.units[name] = values, self._text(channel.links[6])

    def _converted(self, values, conversion):
        kind, count = struct.unpack_from("<B5xH", conversion.data)
        assert kind == _VALUE_TO_TEXT
        keys = struct.unpack_from(f"<{count}d", conversion.data, 24)
        texts = dict(zip(keys, map(self._text, conversion.links[4:-1]), strict=True))
        return [texts[value] for value in values]
