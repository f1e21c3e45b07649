"""The fuzzer's checks on seeded input, which needs no atheris."""

import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.roles import LinkStage
from fuzz import decoder, exchange
from fuzz.costly import COSTLY
from fuzz.damage import damage
from fuzz.invent import KINDS, invent

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def damaged(seeds, count):
    rng = random.Random(0)
    for _ in range(count):
        data = rng.choice(seeds)
        for _ in range(rng.choice((1, 1, 2, 8))):
            data = damage(rng, data)
        yield data


def test_every_seed_but_the_joined_frames_is_accepted():
    seeds = [seed for seed in decoder.seeds() if not seed.startswith(decoder.STREAM)]
    assert len(seeds) > len(KINDS)
    assert all(map(decoder.check, seeds))


@pytest.mark.parametrize("which", range(len(decoder.CHECKS)))
def test_damaged_bytes_give_a_typed_error_or_a_message_that_can_be_used(which):
    seeds = [seed[1:] for seed in decoder.seeds() if seed[0] == which]
    accepted = Counter(decoder.check(bytes([which]) + data) for data in damaged(seeds, 2000))
    assert min(accepted[True], accepted[False]) > 20


@SEEDED
@given(st.sampled_from(decoder.seeds()), st.integers(0, 40), st.binary(max_size=200))
def test_any_bytes_may_follow_any_beginning(seed, length, rest):
    decoder.check(seed[:length] + rest)


@SEEDED
@given(st.lists(st.sampled_from(KINDS), max_size=4), st.binary(max_size=7), st.data())
def test_a_stream_split_anywhere_gives_the_same_frames(kinds, unfinished, data):
    frames = [v2gtp.frame(invent(random.Random(0), kind)) for kind in kinds]
    whole = b"".join(frames) + unfinished
    cuts = sorted(data.draw(st.lists(st.integers(0, len(whole)))))
    pieces = [whole[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
    assert decoder.frames_in(pieces) == (frames, None)


@pytest.mark.parametrize("build", COSTLY)
def test_the_costliest_legal_frames_are_read(build):
    assert decoder.check(decoder.input_for(build()))


def test_the_exchange_is_entered_at_every_stage():
    stages = {exchange.check(bytes([0, step])) for step in range(len(exchange.TIDY_FRAMES))}
    assert stages == {stage for stage in LinkStage if LinkStage.WAITING < stage < LinkStage.ENDED}


def test_the_exchange_survives_damaged_moves_from_every_step():
    seeds = exchange.seeds()
    stages = Counter(map(exchange.check, [*seeds, *damaged(seeds, 1000)]))
    assert min(stages[LinkStage.ENDED], stages[LinkStage.FAILED]) > 20
