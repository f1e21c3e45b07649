"""The simulated control units, frame by frame."""

import pytest

from evcell_simulators.faults import inject
from evcell_simulators.instruments.control_units import ObdSocket
from evcell_simulators.physics.world import World
from support import car


@pytest.fixture
def socket():
    codes = {"stored_codes": ["C0123"], "pending_codes": [f"U010{n}" for n in range(7)]}
    world = World(car(10, obd=codes), lambda: 0.0)
    with world.change():
        world.car.bring_in(38.5)
        world.car.key_on = True
    return ObdSocket(world)


def ask(socket, data, unit=0x7E0):
    replies = socket.answer((unit, False, bytes.fromhex(data).ljust(8, b"\0")))
    return [f"{identifier:X} {data.hex().upper()}" for identifier, _, data in replies]


@pytest.mark.parametrize(
    ("unit", "data", "replies"),
    [
        (0x7E0, "020100", ["7E8 06410080180001AA"]),  # 01, 0C, 0D and 20
        (0x7E0, "020140", ["7E8 06414040000021AA"]),  # 42, 5B and 60
        (0x7E0, "020101", ["7E8 06410181000000AA"]),
        (0x7E0, "02010D", ["7E8 03410D00AAAAAAAA"]),
        (0x7E0, "020142", ["7E8 04414236B0AAAAAA"]),
        (0x7E0, "02015B", ["7E8 03415B62AAAAAAAA"]),
        (0x7E0, "020146", []),
        (0x7E0, "0103", ["7E8 0443014123AAAAAA"]),
        (0x7E0, "03221F5B", ["7E8 037F2211AAAAAAAA"]),
        (0x7D2, "03221F5B", ["7DA 04621F5B62AAAAAA"]),
        (0x7D2, "03221F5C", ["7DA 037F2231AAAAAAAA"]),
        (0x7D2, "0103", ["7DA 024300AAAAAAAAAA"]),
        (0x7E1, "0103", []),
    ],
)
def test_replies(socket, unit, data, replies):
    assert ask(socket, data, unit) == replies


def test_a_long_reply_waits_for_flow_control_block_by_block(socket):
    assert ask(socket, "0107") == ["7E8 10104707C100C101"]
    assert ask(socket, "300100") == ["7E8 21C102C103C104C1"]
    assert ask(socket, "300100") == ["7E8 2205C106AAAAAAAA"]
    assert ask(socket, "300000") == []


def test_a_request_without_padding_is_ignored(socket):
    assert socket.answer((0x7E0, False, b"\x01\x03")) == []


def test_service_04_erases(socket):
    assert ask(socket, "0104") == ["7E8 0144AAAAAAAAAAAA"]
    assert ask(socket, "0103") + ask(socket, "0107") == [
        "7E8 024300AAAAAAAAAA",
        "7E8 024700AAAAAAAAAA",
    ]


@pytest.mark.parametrize(
    ("fault", "replies"), [("soc-frozen", ["7DA 04621F5B62AAAAAA"]), ("soc-missing", [])]
)
def test_the_hybrid_unit_shares_the_faults_of_the_state_of_charge(socket, fault, replies):
    inject(socket.world, fault)
    socket.world.car.pack.soc = 0.2
    assert ask(socket, "03221F5B", 0x7D2) == replies
