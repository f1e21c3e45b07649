"""The OBD driver against literal frames. Toyota's are from OBDb's recordings of a Prius Prime."""

import asyncio
import re
import tomllib

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from drivers.driver_rig import build
from evcell_drivers.inputs import InputError
from evcell_drivers.links import DeviceError
from evcell_drivers.obd.messages import Request, Unit
from evcell_drivers.roles import TroubleCodes
from evcell_simulators.clock import run_virtual
from support import ROOT

SOC, RPM, LV = "7E0 02015B0000000000", "7E0 02010C0000000000", "7E0 0201420000000000"
PACK, GO_ON = "7E0 02019A0000000000", "7E0 3000000000000000"
STORED, PENDING = "7E0 0103000000000000", "7E0 0107000000000000"
USUAL = {SOC: ["7E8 03415B33"], RPM: ["7E8 04410C1AF8"], LV: ["7E8 04414236B0AAAAAA"]}
READINGS = {"soc_percent": 20, "engine_speed_rpm": 1726, "lv_voltage_v": 14}
TOYOTA_SOC = {"request": "22 1F 5B", "request_id": 0x7D2, "scale": "100/255"}


def now_s():
    return asyncio.get_running_loop().time()


class Bus:
    """Answers each frame with those of its script. A number among them is a pause in seconds."""

    def __init__(self, script, **table):
        self.script = script
        self.sent = []
        self.has_room = True
        self.obd = build("obd", self, "obd", **{"interface": "test", "channel": "0"} | table)
        self.obd.set_polling(True)

    def can_dialog(self, settings, replies, receive):
        self._replies, self._receive = replies, receive
        return self

    async def open(self):
        pass

    async def offer(self, identifier, extended, data):
        self.sent.append(f"{identifier:0{8 if extended else 3}X} {data.hex().upper()}")
        pause_s = 0
        for step in self.script.get(self.sent[-1], ()) if self.has_room else ():
            if isinstance(step, Exception):
                raise step
            if not isinstance(step, str):
                pause_s += step
            elif pause_s:
                pause_s += 1e-5  # keeps their order
                asyncio.get_running_loop().call_later(pause_s, self.say, step)
            else:
                self.say(step)
        return self.has_room

    def say(self, frame):
        identifier, _, data = frame.partition(" ")
        if (int(identifier, 16), len(identifier) == 8) in self._replies:
            self._receive(int(identifier, 16), bytes.fromhex(data))


def once(method, script, **table):
    """The outcome, the frames that were sent, and the virtual time that it took."""

    async def main():
        bus = Bus(script, **table)
        return await getattr(bus.obd, method)(), bus.sent, now_s()

    return run_virtual(main())


def test_the_usual_three_in_no_time():
    assert once("poll", USUAL) == (pytest.approx(READINGS), [SOC, RPM, LV], 0)


def test_toyota_with_flow_control_and_one_request_for_two_quantities():
    pack = {"request": "22 1F 9A", "request_id": 0x747, "length": 2}
    signals = {
        "soc_percent": TOYOTA_SOC,
        "voltage_v": pack | {"byte": 2, "scale": "1/64"},
        "current_a": pack | {"byte": 4, "scale": 0.1, "signed": True},
    }
    script = {
        "7D2 03221F5B00000000": ["7DA 04621F5B62"],
        "747 03221F9A00000000": ["74F 1009621F9A060056"],
        "747 3000000000000000": ["74F 2140000600000000"],
    }
    readings, sent, _ = once("poll", script, standard=[], signals=signals)
    expected = {"soc_percent": 38.43, "voltage_v": 345, "current_a": 0.6}
    assert (readings, sent) == (pytest.approx(expected, abs=0.005), list(script))


def test_a_standard_pid_at_a_unit_with_29_bits():
    script = {"18DA10F1 02015B0000000000": ["18DAF110 03415BFF"]}
    signals = {"soc_percent": {"request_id": 0x18DA10F1}}
    assert once("poll", script, standard=[], signals=signals)[0] == {"soc_percent": 100}


@pytest.mark.parametrize(
    ("data", "expected"), [("FFF6", -45), ("0064", 10), ("8000", None), ("FFFF", None)]
)
def test_sign_scale_offset_and_invalid_values(data, expected):
    signal = {"request": "220101", "request_id": 0x7E4, "response_id": 0x5EC, "byte": 1}
    signal |= {"length": 2, "signed": True, "scale": 0.5, "offset": -40, "invalid": [0x8000, -1]}
    script = {"7E4 0322010100000000": [f"5EC 0662010199{data}"]}
    readings, _, _ = once("poll", script, standard=[], signals={"battery_temperature_c": signal})
    assert readings == {"battery_temperature_c": expected}


@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        ([], None),
        (["7E8 037F0112"], None),
        (["7E8 02415B33AAAAAAAA"], None),  # padding is no data
        (["7E8 03415B"], None),
        (["7E8 ", "7E8 00", "7E8 F0", "7E8 10", "7E8 21415B99"], None),
        (["7E9 03415B99"], None),
        (["000007E8 03415B99"], None),
        (["7E8 03410D99", "7E8 04621F5B99", "7E8 037F0112", 0.05, "7E8 03415B33"], 20),
        (["7E8 1014490201575647", "7E8 21415B9999999999", "7E8 03415B33"], 20),
        (["7E8 037F0178", 0.4, "7E8 03415B33"], 20),
        (["7E8 037F2278", 0.4, "7E8 03415B33"], None),
        (["7E8 037F0178", 0.04] * 100, None),
    ],
)
def test_an_odd_reply_costs_only_its_own_quantity(frames, expected):
    slow = {request: [0.09, *replies] for request, replies in USUAL.items()}
    readings, sent, took_s = once("poll", slow | {SOC: frames})
    assert readings == pytest.approx(READINGS | {"soc_percent": expected})
    assert sent == [SOC, RPM, LV]  # and no flow control for another tester's reply
    assert took_s <= 0.75


@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        (["7E8 21FF9CAAAAAAAAAA"], -10),
        ([0.3, "7E8 21FF9C"], -10),
        (["7E8 22FF9CAAAAAAAAAA", "7E8 21FF9CAAAAAAAAAA"], None),
        (["7E8 21FF", "7E8 22AAAAAAAAAAAAAA"], None),
        (["7E8 1014490201575647", "7E8 21FF9CAAAAAAAAAA"], None),
        ([], None),
    ],
)
def test_a_long_reply_counts_only_if_it_is_whole(frames, expected):
    script = {PACK: ["7E8 1008419A06005640"], GO_ON: frames}
    readings, sent, _ = once("poll", script, standard=["current_a"])
    assert (readings, sent) == ({"current_a": expected}, [PACK, GO_ON])


def test_a_reply_that_is_too_long_is_turned_down():
    readings, sent, _ = once("poll", {PACK: ["7E8 1201419A06005640"]}, standard=["current_a"])
    assert (readings, sent) == ({"current_a": None}, [PACK, "7E0 3200000000000000"])


def test_a_late_reply_does_not_pass_for_the_next():
    async def main():
        bus, seen = Bus({SOC: [0.25, "7E8 03415B99"]}, standard=["soc_percent"]), []
        for _ in range(5):
            seen.append((await bus.obd.poll())["soc_percent"])
            bus.script = {SOC: [0.08, "7E8 03415B33"]}
            await asyncio.sleep(0.14)
        return seen

    assert run_virtual(main()) == [None, None, None, None, 20]


def test_nothing_is_sent_until_polling_is_on_or_once_it_is_off():
    async def main():
        bus = Bus({SOC: [0.05, "7E8 03415B33"]})
        fresh = build("obd", bus, "obd", interface="test", channel="0")
        await fresh.connect()
        assert (await fresh.poll(), bus.sent) == (dict.fromkeys(READINGS), [])
        fresh.set_polling(True)
        asyncio.get_running_loop().call_later(0.01, fresh.set_polling, False)
        await fresh.poll()
        assert (await fresh.poll(), bus.sent) == (dict.fromkeys(READINGS), [SOC])

    run_virtual(main())


def test_only_a_failed_adapter_is_an_error():
    async def main():
        bus = Bus(USUAL)
        bus.has_room = False
        assert await bus.obd.poll() == dict.fromkeys(READINGS)
        assert await bus.obd.read_trouble_codes() is None
        with pytest.raises(DeviceError):
            await Bus({SOC: [DeviceError()]}).obd.poll()

    run_virtual(main())


def test_the_codes_of_every_unit_that_a_signal_names():
    script = {
        STORED: ["7E8 100843034123C100"],
        GO_ON: ["7E8 210A80AAAAAAAAAA"],
        "7D2 0103000000000000": ["7DA 0643010A800000"],
        PENDING: ["7E8 044701B001"],
        "7D2 0107000000000000": ["7DA 037F0711"],
    }
    codes = TroubleCodes(("C0123", "P0A80", "U0100"), ("B3001",))
    outcome = once("read_trouble_codes", script, signals={"soc_percent": TOYOTA_SOC})
    assert outcome == (codes, list(script), 0)


@pytest.mark.parametrize(
    "frames", [[], ["7EA 037F0311"], ["7EA 0143"], ["7EA 0443020A80"], ["7EA 024700"]]
)
def test_one_unit_that_does_not_tell_makes_the_codes_unread(frames):
    script = {STORED: ["7E8 024300"], "7E2 0103000000000000": frames}
    assert once("read_trouble_codes", script, trouble_code_units=[0x7E0, 0x7E2])[0] is None


def test_codes_wait_for_a_poll_and_end_in_time_though_both_are_put_off_for_ever():
    async def main():
        script = {request: ["7E8 037F0178", 0.04] * 100 for request in USUAL}
        bus = Bus(script | {STORED: ["7E8 037F0378", 0.04] * 100})
        _, codes = await asyncio.gather(bus.obd.poll(), bus.obd.read_trouble_codes())
        assert (codes, bus.sent) == (None, [SOC, RPM, LV, STORED])
        assert 2 < now_s() <= 2.5

    run_virtual(main())


def test_no_setting_sends_another_service():
    async def main():
        sent = set()
        for service in range(256):
            for length in range(9):
                signal = {"request": bytes([service, *[0x04] * length]).hex(), "scale": 1}
                try:
                    bus = Bus({STORED: ["7E8 024300"]}, signals={"soc_percent": signal})
                except InputError:
                    continue
                await bus.obd.poll()
                await bus.obd.read_trouble_codes()
                sent |= {frame[4:8] for frame in bus.sent}
        return sent

    assert run_virtual(main()) == {"0201", "0103", "0107", "0322"}


@pytest.mark.parametrize("service", [0x04, 0x14])
def test_a_request_to_erase_cannot_be_made(service):
    with pytest.raises(ValueError, match="not a valid Service"):
        _ = Request(Unit(0x7E0, 0x7E8), service).payload


STARTS = st.sampled_from(["", "10", "21", "22", "30", "1008419A", "10094303", "037F0178", "0443"])
FRAMES = st.builds(
    lambda start, rest: f"7E8 {start}{rest.hex()}"[:20], STARTS, st.binary(max_size=8)
)


@settings(max_examples=150, deadline=None)
@given(st.lists(FRAMES, max_size=6), st.lists(FRAMES | st.just(0.3), max_size=6))
@example(["7E8 100943036940179A"], ["7E8 1009430351FB0000"] * 2)  # each go-ahead draws two more
def test_no_reply_raises_or_draws_more_than_flow_control(first, then):
    for method, request in (("poll", PACK), ("read_trouble_codes", STORED)):
        script = {request: first, GO_ON: [0.01, *then]}
        _, sent, _ = once(method, script, standard=["current_a"])
        assert set(sent) <= {request, PENDING, GO_ON, "7E0 3200000000000000"}
        assert sent.count(GO_ON) <= 3


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('signals.soc_percent = {request = "04", scale = 1}', "soc_percent.request: should be"),
        ('signals.soc_percent = {request = "22 1F 5B"}', "soc_percent.scale: is required"),
        ('signals.soc_percent.scale = "1/0"', "scale: '1/0' is no fraction"),
        ("signals.soc_percent.scale = 0", "scale must not be 0"),
        ("signals.soc_percent.invalid = [256]", "invalid holds 256"),
        ("signals.soc_percent.request_id = 0x7DF", "0x7DF is a broadcast"),
        ("signals.soc_percent.request_id = 0x17FC007B", "response_id is required"),
        ('signals.soc_percent.request_id = "700"', "request_id: should be a valid integer"),
        ("signals.soc_percent.response_id = 0x18DAF110", "both have 11 bits"),
        ("signals.soc_percent.response_id = 0x7E0", "must differ"),
        ("signals.soc_precent = {}", "did you mean 'soc_percent'"),
        ("signals.battery_temperature_c = {}", "request: is required"),
        ('standard = ["battery_temperature_c"]', "standard: unknown standard quantity"),
        ("trouble_code_units = [0x7E0, 0x7DF]", "trouble_code_units.1: request_id 0x7DF"),
        ("timeout_s = 0.3", "timeout_s: a poll has 0.75 s for its 3 requests"),
    ],
)
def test_bad_settings_are_named(table, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Bus({}, **tomllib.loads(table))


def test_the_examples_in_the_manual_are_accepted():
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/obd.md").read_text(), re.DOTALL)
    assert examples
    for text in examples:
        table = tomllib.loads(text)["devices"]["obd"]
        assert table.pop("driver") == "obd"
        assert "soc_percent" in Bus({}, **table).obd.quantities
