"""What must hold of the charger's exchange, whatever the vehicle and the cell do.

An input's first byte picks the terms, and its second how much of a tidy exchange comes first.
Moves follow: a byte for the kind, one for the length, and that many bytes for the move to use.
"""

import math
import random
import struct

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.exchange import Exchange
from evcell_drivers.iso15118.messages.basic import Request
from evcell_drivers.iso15118.terms import Terms
from evcell_drivers.roles import Flow, LinkStage, Ratings
from fuzz import decoder
from fuzz.invent import KINDS, invent
from iso15118.script import HEADER, SCRIPT, changed

TIDY_FRAMES = [v2gtp.frame(request) for request in SCRIPT.values()]
PAYLOAD_TYPES = list(v2gtp.SCHEMAS)


def new_exchange(variant):
    """The one place that knows how an exchange is made. Each bit of `variant` sets a term."""
    terms = Terms(
        offer=Ratings(voltage_v=750, current_a=120, power_w=30_000),
        evse_id="ZZ00000",
        session_id=HEADER.session_id,
        epoch_s=1.8e9,
        charge_loop_timeout_s=0.5,
        discharge_limit_sign="negative" if variant & 1 else "positive",
        flow=Flow.CHARGE if variant & 2 else Flow.DISCHARGE,
        scheduled_mode=not variant & 4,
    )
    exchange = Exchange(terms)
    exchange.connected(0)
    return exchange


class Trial:
    def __init__(self, variant, tidy_requests):
        self.exchange = new_exchange(variant)
        self.now_s = 0
        self.tidy_requests = 0
        for _ in range(tidy_requests):
            self.carry_on(b"")
        self.exchange.take_output()

    # The vehicle's moves

    def carry_on(self, _):
        place = self.tidy_requests % len(TIDY_FRAMES)
        if list(SCRIPT)[place] == "cable check":
            self.exchange.pass_cable_check()
        self.send_bytes(TIDY_FRAMES[place])
        self.tidy_requests += 1

    def send_bytes(self, data):
        self.exchange.receive(data, self.now_s)

    def send_payload(self, data):
        if data:
            self.send_bytes(v2gtp.wrap(PAYLOAD_TYPES[data[0] % len(PAYLOAD_TYPES)], data[1:]))
            self.tidy_requests += 1

    def send_invented(self, data):
        """A well-formed message with odd content, and most often of the kind that is due."""
        rng = random.Random(data)
        due = list(SCRIPT.values())[self.tidy_requests % len(SCRIPT)]
        message = invent(rng, type(due) if rng.random() < 0.8 else rng.choice(KINDS))
        if isinstance(message, Request):
            message = changed(message, header=HEADER)
        self.send_bytes(v2gtp.frame(message))
        self.tidy_requests += 1

    def hang_up(self, _):
        self.exchange.disconnected()

    # The cell's

    def wait(self, data):
        self.now_s += sum(data[:1]) ** 2 / 500  # up to 130 s
        self.exchange.tick(self.now_s)

    def report(self, data):
        voltage_v, current_a = struct.unpack_from(">ff", data.ljust(8, b"\0"))
        self.exchange.report(voltage_v, current_a, self.now_s)

    def pass_cable_check(self, _):
        self.exchange.pass_cable_check()

    def request_stop(self, _):
        self.exchange.request_stop(self.now_s)

    def judge(self):
        exchange = self.exchange
        assert all(map(math.isfinite, exchange.figures.values())), exchange.figures
        assert math.isfinite(exchange.deadline_s) or not exchange.running, "it could wait for ever"
        assert (exchange.stage is LinkStage.FAILED) == (exchange.failure is not None)
        if exchange.failure:
            assert exchange.hang_up
            assert exchange.failure.message.isprintable(), exchange.failure
        stream = v2gtp.FrameStream()
        for frame in stream.feed(exchange.take_output()):
            assert type(v2gtp.message_in(frame)).__name__.endswith("Res")
        assert not stream.take_rest()


MOVES = (
    Trial.carry_on,
    Trial.send_bytes,
    Trial.send_payload,
    Trial.send_invented,
    Trial.hang_up,
    Trial.wait,
    Trial.report,
    Trial.pass_cable_check,
    Trial.request_stop,
)


def check(data):
    """The stage at which the exchange was left."""
    variant, tidy_requests = data[:2].ljust(2, b"\0")
    trial, at = Trial(variant, tidy_requests % len(TIDY_FRAMES)), 2
    while at + 2 <= len(data):
        kind, length = data[at : at + 2]
        MOVES[kind % len(MOVES)](trial, data[at + 2 : at + 2 + length])
        trial.judge()
        at += 2 + length
    return trial.exchange.stage


def move(kind, data=b""):
    return bytes([MOVES.index(kind), len(data)]) + data


def seeds():
    """From every step: its request, tidy or invented, amid each thing that the cell may do."""
    rng = random.Random(0)
    asides = (
        b"",
        move(Trial.report, struct.pack(">ff", 400, 50)),
        move(Trial.wait, b"\x0f"),
        move(Trial.request_stop),
    )
    rest = move(Trial.carry_on) * 2 + move(Trial.wait, b"\xff")
    inputs = []
    for place, frame in enumerate(TIDY_FRAMES):
        for aside in asides:
            sendings = (
                move(Trial.send_bytes, frame[:9]) + move(Trial.send_bytes, frame[9:]),
                move(Trial.send_payload, decoder.input_for(frame)),
                move(Trial.send_invented, rng.randbytes(4)),
            )
            inputs += [
                bytes([rng.randrange(256), place]) + aside + each + rest for each in sendings
            ]
    return inputs
