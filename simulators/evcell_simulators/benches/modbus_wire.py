"""Modbus TCP and RTU framing for the simulated instruments, written apart from pymodbus."""

import asyncio
import os
import struct
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from evcell_simulators.instruments import modbus
from evcell_simulators.instruments.modbus import ModbusError, ModbusInstrument

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_COIL_VALUES = {0x0000: 0, 0xFF00: 1}
_WRITE_COILS = 15


def answer(instrument: ModbusInstrument, unit: int, request: bytes) -> bytes | None:
    """The reply to a function code and its data, unless the instrument keeps quiet."""
    if instrument.silent or unit != instrument.unit or not request:
        return None
    try:
        return _carry_out(instrument, request)
    except ModbusError as error:
        return bytes([request[0] | 0x80, error.code])
    except struct.error:
        return bytes([request[0] | 0x80, modbus.ILLEGAL_VALUE])


def _carry_out(instrument: ModbusInstrument, request: bytes) -> bytes:
    function, address, operand = struct.unpack_from(">BHH", request)
    match function:
        case modbus.READ_COILS | modbus.READ_DISCRETE_INPUTS:
            bits = instrument.read(function, address, operand)
            packed = sum(bit << place for place, bit in enumerate(bits))
            data = packed.to_bytes((operand + 7) // 8, "little")
        case modbus.READ_HOLDING | modbus.READ_INPUT:
            data = struct.pack(f">{operand}H", *instrument.read(function, address, operand))
        case _:
            instrument.write(function, address, _written_values(function, operand, request))
            return request[:5]
    return bytes([function, len(data)]) + data


def _written_values(function: int, operand: int, request: bytes) -> tuple[int, ...]:
    if function == modbus.WRITE_REGISTERS:
        return struct.unpack(f">{operand}H", request[6:])
    if function != modbus.WRITE_COIL:
        return (operand,)
    if operand not in _COIL_VALUES:
        raise ModbusError(modbus.ILLEGAL_VALUE)
    return (_COIL_VALUES[operand],)


async def serve_tcp(
    instrument: ModbusInstrument, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    while True:
        transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(7))
        if protocol != 0 or length < 2:
            return
        if reply := answer(instrument, unit, await reader.readexactly(length - 1)):
            writer.write(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
            await writer.drain()


@contextmanager
def serial_port(*instruments: ModbusInstrument) -> Iterator[str]:
    """Serve RTU on a pseudo-terminal, and give its path."""
    ours, theirs = os.openpty()  # holding their end open lets clients come and go
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    received = bytearray()

    def on_readable() -> None:
        with suppress(BlockingIOError):
            received.extend(os.read(ours, 512))
            for frame in _take_frames(received):
                for instrument in instruments:
                    if reply := answer(instrument, frame[0], frame[1:]):
                        os.write(ours, _with_crc(frame[:1] + reply))

    loop = asyncio.get_running_loop()
    loop.add_reader(ours, on_readable)
    try:
        yield os.ttyname(theirs)
    finally:
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)


def _take_frames(received: bytearray) -> Iterator[bytes]:
    """Remove the whole requests, and give them without their CRC."""
    while len(received) >= 8:
        length = 9 + received[6] if received[1] in (_WRITE_COILS, modbus.WRITE_REGISTERS) else 8
        if len(received) < length:
            return
        frame = bytes(received[:length])
        if _with_crc(frame[:-2]) != frame:
            received.clear()
            return
        del received[:length]
        yield frame[:-2]


def _with_crc(frame: bytes) -> bytes:
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return frame + crc.to_bytes(2, "little")
