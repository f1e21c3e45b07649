"""The codec and the framing, against recorded bytes, hand-built bits and seeded random input."""

import base64
import random
from enum import Enum
from types import NoneType, UnionType
from typing import Union, get_args, get_origin

import pytest

from evcell_drivers.iso15118 import exi, v2gtp
from evcell_drivers.iso15118.exi import DecodeError, Element, EncodeError, Rational
from evcell_drivers.iso15118.messages import common, dc, handshake
from evcell_drivers.iso15118.messages.basic import Header, ResponseCode
from iso15118 import vectors

KINDS = [kind for schema in v2gtp.SCHEMAS.values() for kind in schema.roots.values()]
HEADER = Header(session_id=bytes(8), time_stamp=0)


def plain(name):
    return name.replace("_", "").lower()


def assert_same(ours, theirs):
    """Compare a decoded value with EXIficient's JSON, field by field and name by name."""
    match ours:
        case Rational():
            assert theirs == {"Exponent": ours.exponent, "Value": ours.value}
        case common.Parameter(name=name, value=value):
            assert (theirs, type(value)) == ({"Name": name, "intValue": value}, int)
        case Element():
            children = {
                plain(type(value).__name__ if name in ("mode", "prices") else name): value
                for name, value in vars(ours).items()
            }
            assert children.keys() == set(map(plain, theirs))
            for name, value in theirs.items():
                assert_same(children[plain(name)], value)
        case tuple():
            (items,) = theirs.values() if isinstance(theirs, dict) else (theirs,)
            for our_item, their_item in zip(ours, items, strict=True):
                assert_same(our_item, their_item)
        case Enum():
            assert plain(ours.name) == plain(theirs)
        case bytes():
            assert theirs in (ours.hex().upper(), base64.b64encode(ours).decode())
        case _:
            assert (ours, type(ours)) == (theirs, type(theirs))


@pytest.mark.parametrize(("file_name", "count"), [(vectors.EXCHANGE, 68), (vectors.EVEREST, 42)])
def test_recorded_messages_are_exact_in_both_directions(file_name, count):
    recorded = vectors.load(file_name)
    assert len(recorded) == count
    for vector in recorded:
        message = vector.schema.decode(vector.exi)
        assert plain(type(message).__name__) == plain(vector.name)
        assert_same(message, vector.decoded[vector.name])
        assert v2gtp.frame(message) == vector.frame


def invent(rng, annotation):
    """A random value of a declared type, often at the edge of its range."""
    if get_origin(annotation) in (Union, UnionType):
        options = [each for each in get_args(annotation) if not unsupported(each)]
        return invent(rng, rng.choice(options))
    kind, *notes = get_args(annotation) or (annotation,)
    match notes:
        case [exi.Repeated(most) | exi.ListOf(most)]:
            count = rng.choice((1, 2, most if most <= 20 else 3))
            return tuple(invent(rng, get_args(kind)[0]) for _ in range(count))
        case [exi.Integer(low=low, high=high)]:
            return kind(rng.choice((low, high, rng.randint(low, high))))
        case [exi.Text(max_length=most), *_]:
            return "".join(rng.choices("aZ9:ü€🔌", k=rng.choice((0, 1, most))))
        case [exi.Binary(max_length=most, min_length=least)]:
            return rng.randbytes(rng.choice((least, most)))
    return invent_unannotated(rng, kind)


def invent_unannotated(rng, kind):
    if kind is NoneType:
        return None
    if kind is Rational:
        return Rational(rng.randint(-128, 127), rng.choice((-32768, -1, 0, 127, 128, 32767)))
    if issubclass(kind, Element):
        return kind(**{name: invent(rng, field) for name, field in kind.fields.items()})
    return rng.choice((False, True) if kind is bool else list(kind))


def unsupported(annotation):
    return isinstance(annotation, type) and issubclass(annotation, exi.Unsupported)


def test_all_fifteen_pairs_are_declared():
    assert len(set(KINDS)) == 30


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_any_message_survives_a_round_trip(kind):
    rng = random.Random(kind.__name__)
    for _ in range(25):
        message = invent(rng, kind)
        assert list(v2gtp.MessageStream().feed(v2gtp.frame(message))) == [message]


def test_frames_may_be_split_or_joined_anywhere():
    rng = random.Random(1)
    messages = [invent(rng, kind) for kind in KINDS]
    data = b"".join(map(v2gtp.frame, messages))
    for size in (1, 7, 8, 9, 100, len(data)):
        stream = v2gtp.MessageStream()
        pieces = (data[at : at + size] for at in range(0, len(data), size))
        assert [message for piece in pieces for message in stream.feed(piece)] == messages


def test_damaged_bytes_give_a_typed_error_or_a_valid_message():
    rng = random.Random(2)
    refused = accepted = 0
    for schema in v2gtp.SCHEMAS.values():
        for kind in schema.roots.values():
            intact = schema.encode(invent(rng, kind))
            for _ in range(100):
                damaged = bytearray(intact)
                at = rng.randrange(len(damaged))
                if rng.random() < 0.7:
                    damaged[at] ^= 1 << rng.randrange(8)
                else:
                    damaged[at:] = rng.randbytes(rng.randrange(40))
                try:
                    message = schema.decode(bytes(damaged))
                except DecodeError:
                    refused += 1
                else:
                    accepted += 1
                    assert schema.decode(schema.encode(message)) == message
    assert min(refused, accepted) > 300


def test_a_message_cut_short_or_padded_is_refused():
    rng = random.Random(3)
    for kind in dc.SCHEMA.roots.values():
        intact = dc.SCHEMA.encode(invent(rng, kind))
        for wrong in [intact[:length] for length in range(len(intact))] + [intact + b"\0"]:
            with pytest.raises(DecodeError):
                dc.SCHEMA.decode(wrong)


@pytest.mark.parametrize(
    ("header", "problem"),
    [
        (b"GET / HT".hex(), "not a V2GTP frame"),
        ("01fe 8003 00000001", "payload type 0x8003"),
        ("01fe 8002 ffffffff", "4294967295 bytes"),
    ],
)
def test_a_bad_frame_is_refused_from_its_header_alone(header, problem):
    with pytest.raises(DecodeError, match=problem):
        list(v2gtp.MessageStream().feed(bytes.fromhex(header)))


def protocol_offer(*namespaces):
    """A supportedAppProtocolReq built from the EXI rules, given the bits of each namespace."""
    rest = "0" + "00 00000001 0" + "00 00000000 0" + "00 00000001 0" + "00 00000 0" + "0"
    items = "00".join(f"00 {namespace} {rest}" for namespace in namespaces)
    bits = f"10000000 00 0 {items} 01".replace(" ", "")
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


LITERAL_A, LITERAL_B = "00000011 01100001", "00000011 01100010"


def test_references_to_earlier_strings_are_read():
    same_field_first, any_field_second = "00000000 0", "00000001 1"
    data = protocol_offer(LITERAL_A, LITERAL_B, same_field_first, any_field_second)
    protocols = handshake.SCHEMA.decode(data).app_protocol
    assert [protocol.protocol_namespace for protocol in protocols] == ["a", "b", "a", "b"]


@pytest.mark.parametrize(
    ("namespaces", "problem"),
    [
        (["00000000"], "a string that has not come"),
        (["11111111 11111111 11111111 01111111"], "at most 100"),
        (["11111111" * 11], "too long"),
        (["00000011 11111111 11111111 01111111"], "no such character"),
        ([LITERAL_A] * 21, "bytes follow the end"),
    ],
)
def test_lengths_and_repeats_are_bounded(namespaces, problem):
    with pytest.raises(DecodeError, match=problem):
        handshake.SCHEMA.decode(protocol_offer(*namespaces))


@pytest.mark.parametrize(
    ("message", "problem"),
    [
        (common.ServiceDetailReq(header=HEADER, service_id=65536), "service_id: 65536 is outside"),
        (common.ServiceDetailReq(header=HEADER, service_id=None), "service_id: is required"),
        (common.ServiceDetailReq(header=HEADER, service_id=6.0), "not of the declared type"),
        (common.SessionSetupReq(header=HEADER, evcc_id="x" * 256), "evcc_id: 256 characters"),
        (common.ServiceDiscoveryReq(header=HEADER, supported_service_ids=(6,) * 17), "17 items"),
        (
            common.SessionStopRes(
                header=Header(session_id=b"short", time_stamp=0), response_code=ResponseCode.OK
            ),
            "header: session_id: 5 bytes",
        ),
    ],
)
def test_a_message_that_breaks_its_declaration_is_not_sent(message, problem):
    with pytest.raises(EncodeError, match=problem):
        v2gtp.frame(message)


def test_a_message_needs_exactly_its_fields():
    with pytest.raises(TypeError, match=r"\['service', 'service_id'\]"):
        common.ServiceDetailReq(header=HEADER, service=6)


@pytest.mark.parametrize(
    ("number", "rational", "back"),
    [
        (0, (-3, 0), 0),
        (-31.25, (-3, -31250), -31.25),
        (399.96, (-1, 4000), 400),
        (12_447.4, (0, 12447), 12_447),
        (32_767.6, (1, 3277), 32_770),
        (300_000, (1, 30000), 300_000),
    ],
)
def test_a_rational_keeps_as_many_digits_as_fit(number, rational, back):
    assert Rational.of(number) == rational
    assert float(Rational(*rational)) == back
