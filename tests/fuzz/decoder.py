"""What must hold of the decoders, whatever the bytes. An input's first byte picks the decoder."""

import math
import random
from functools import partial

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.exi import DecodeError, Element, Rational
from evcell_drivers.iso15118.messages.discovery import SdpRequest, SdpResponse
from fuzz.invent import KINDS, invent
from iso15118 import exificient


def check(data):
    """Whether the bytes were accepted."""
    if not data:
        return False
    try:
        CHECKS[data[0] % len(CHECKS)](data[1:])
    except DecodeError as error:
        problem = str(error)
    else:
        return True
    assert problem.isprintable()
    assert len(problem) < 200
    return False


def check_exi(schema, payload):
    message = schema.decode(payload)
    assert repr(message).isprintable()
    for number in map(float, rationals_in(message)):
        assert math.isfinite(number)
        assert math.isclose(float(Rational.of(number)), number, rel_tol=1e-9, abs_tol=0.0006)
    written = schema.encode(message)
    try:
        again = schema.decode(written)
    except DecodeError as error:
        raise AssertionError("what we wrote is refused") from error
    assert again == message
    assert schema.encode(again) == written  # unlike `==`, this tells True from 1


def rationals_in(value):
    if isinstance(value, Rational):
        yield value
    elif isinstance(value, Element | tuple):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from rationals_in(part)


def check_sdp(kind, payload):
    message = kind.decode(payload)
    assert repr(message).isprintable()
    assert message.encode() == payload


def check_stream(data):
    frames, problem = frames_in([data])
    assert data.startswith(b"".join(frames))
    size = 1 + sum(data) % 16
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    assert frames_in(pieces) == (frames, problem)
    for frame in frames:
        v2gtp.message_in(frame)
    v2gtp.unwrap(data)


def frames_in(pieces):
    """The frames up to the first error, and that error."""
    stream, frames = v2gtp.FrameStream(), []
    try:
        for piece in pieces:
            for frame in stream.feed(piece):
                frames.append(frame)
    except DecodeError as error:
        return frames, str(error)
    assert b"".join(frames) + stream.take_rest() == b"".join(pieces)
    return frames, None


CHECKS = (
    *(partial(check_exi, schema) for schema in v2gtp.SCHEMAS.values()),
    partial(check_sdp, SdpRequest),
    partial(check_sdp, SdpResponse),
    check_stream,
)
SDP_REQUEST, SDP_RESPONSE, STREAM = (bytes([place]) for place in range(len(CHECKS))[-3:])


def input_for(frame):
    payload_type, payload = v2gtp.unwrap(frame)
    return bytes([list(v2gtp.SCHEMAS).index(payload_type)]) + payload


def seeds():
    rng = random.Random(0)
    frames = [v2gtp.frame(invent(rng, kind)) for kind in KINDS for _ in range(8)]
    frames = [frame for frame in frames if len(frame) < 2000]
    foreign = exificient.REFERENCES, exificient.EMPTY_AND_REFERENCES, exificient.NO_CONTENT
    frames += [v2gtp.wrap(0x8002, payload) for payload in foreign]
    return [
        *map(input_for, frames),
        *(STREAM + b"".join(rng.sample(frames, count)) for count in (1, 2, 3) * 4),
        *(SDP_REQUEST + bytes([security, 0]) for security in (0x00, 0x10)),
        *(SDP_RESPONSE + rng.randbytes(18) + bytes([security, 0]) for security in (0x00, 0x10)),
    ]
