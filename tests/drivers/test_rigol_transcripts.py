"""The DL3000 driver against literal lines, with no simulator to share a mistake with."""

import math

import pytest

from drivers.driver_rig import Script, build
from evcell_drivers.inputs import InputError
from evcell_drivers.links import DeviceError
from evcell_drivers.roles import Ratings
from evcell_simulators.clock import run_virtual

DL3021 = "RIGOL TECHNOLOGIES,DL3021,DL3A204800938,00.01.05.00.01"
AT_14_V = (":MEAS:VOLT?", "14.002100")
OFF = (":SOUR:INP:STAT OFF", (":SOUR:INP:STAT?", "0"))
SET_UP = (
    "*CLS",
    *OFF,
    ":SOUR:FUNC CURR",
    (":SOUR:FUNC?", "CC"),
    ":SOUR:FUNC:MODE FIX",
    (":SOUR:FUNC:MODE?", "FIX"),
    ":SOUR:TRAN:STAT 0",
    (":SOUR:TRAN:STAT?", "0"),
    ":SOUR:SENS 0",
    (":SOUR:SENS?", "0"),
    ":SOUR:CURR:RANG MAX",
    (":SOUR:CURR:RANG?", "40.000000"),
)
START = (
    AT_14_V,
    *SET_UP,
    (":SOUR:CURR:VON?", "0.000000"),
    ":SOUR:CURR:VON 12.200",
    (":SOUR:CURR:VON?", "12.200000"),
    ":SOUR:CURR:LEV:IMM 10.000",
    (":SOUR:CURR:LEV:IMM?", "10.000000"),
    ":SOUR:INP:STAT ON",
    (":SOUR:INP:STAT?", "1"),
)


def play(call, *exchanges, identity=DL3021, **unit):
    async def main():
        wire = Script()
        load = build("lv_load", wire, "rigol-dl3000", units=[{"resource": "dl"} | unit])
        async with wire.expecting(("*IDN?", identity + "\n"), *exchanges):
            assert await load.connect() == identity
            return await call(load)

    return run_virtual(main())


def start(load):
    return load.sink_current(10, 12.2)


async def ratings(load):
    return load.ratings


def test_a_change_of_current_writes_the_level_alone_even_after_a_reconnection():
    async def scenario(load):
        await start(load)
        await load.connect()
        await load.sink_current(2.5, 12.2)
        await load.make_safe()

    change = (
        AT_14_V,
        (":SOUR:INP:STAT?", "1"),
        (":SOUR:CURR:VON?", "12.200000"),
        ":SOUR:CURR:LEV:IMM 2.500",
        (":SOUR:CURR:LEV:IMM?", "2.500000"),
    )
    play(scenario, *START, ("*IDN?", DL3021), *change, *OFF)


def test_remote_sense_is_turned_on_when_asked_for():
    sensed = {":SOUR:SENS 0": ":SOUR:SENS 1", (":SOUR:SENS?", "0"): (":SOUR:SENS?", "1")}
    play(start, *(sensed.get(each, each) for each in START), remote_sense=True)


@pytest.mark.parametrize(
    ("exchange", "reply", "message"),
    [
        ((":SOUR:INP:STAT?", "0"), "1", "reads '1' after :SOUR:INP:STAT OFF"),
        ((":SOUR:FUNC?", "CC"), "CV", "reads 'CV' after :SOUR:FUNC CURR"),
        ((":SOUR:FUNC:MODE?", "FIX"), "LIST", "reads 'LIST' after :SOUR:FUNC:MODE FIX"),
        ((":SOUR:CURR:VON?", "12.200000"), "0.0", "reads 0 after :SOUR:CURR:VON 12.200"),
        ((":SOUR:CURR:LEV:IMM?", "10.000000"), "35.0", "reads 35 after :SOUR:CURR:LEV:IMM 10.000"),
        ((":SOUR:INP:STAT?", "1"), "0", "reads '0' after :SOUR:INP:STAT ON"),
    ],
)
def test_a_setting_that_does_not_read_back_ends_the_command(exchange, reply, message):
    before, why = START[: START.index(exchange)], (":SYST:ERR?", '-200,"Execution error"')
    with pytest.raises(DeviceError, match=f"^dl: {message} .*Execution error"):
        play(start, *before, (exchange[0], reply), why)


def test_a_unit_that_stays_in_its_low_range_is_not_turned_on():
    with pytest.raises(DeviceError, match="range ends at 4 A"):
        play(start, AT_14_V, *SET_UP[:-1], (":SOUR:CURR:RANG?", "4.000000"))


@pytest.mark.parametrize("reply", ["9.9E37", "nan", ""])
def test_no_current_is_set_without_a_voltage(reply):
    with pytest.raises(DeviceError, match="answered :MEAS:VOLT"):
        play(start, (":MEAS:VOLT?", reply))


@pytest.mark.parametrize("current_a", [13.6, -1, math.nan, math.inf])  # 95 % of 200 W is 13.57 A
def test_a_current_beyond_the_rating_is_refused_and_not_clipped(current_a):
    with pytest.raises(DeviceError, match=r"outside the 0 to 13\.57 A .* at 14\.0 V"):
        play(lambda load: load.sink_current(current_a, 12.2), AT_14_V)


@pytest.mark.parametrize("floor_v", [-1, 151, math.nan])
def test_a_floor_beyond_the_rating_is_refused(floor_v):
    with pytest.raises(DeviceError, match="outside 0 to 150 V"):
        play(lambda load: load.sink_current(1, floor_v))


@pytest.mark.parametrize("reply", ["1", "?"])
def test_only_an_input_that_reads_as_off_is_safe(reply):
    with pytest.raises(DeviceError, match="does not read as off"):
        play(lambda load: load.make_safe(), ":SOUR:INP:STAT OFF", (":SOUR:INP:STAT?", reply))


@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        (("13.500000", "10.000000\r", "1"), (13.5, 10, 135, 1)),
        (("9.9E37", "0.000000", "0"), (None, 0, None, 0)),
        (("12.5", "nan", "2"), (12.5, None, None, None)),
    ],
)
def test_a_poll(replies, expected):
    queries = (":MEAS:VOLT?", ":MEAS:CURR?", ":SOUR:INP:STAT?")
    read = play(lambda load: load.poll(), *zip(queries, replies, strict=True))
    quantities = ("voltage_v", "current_a", "power_w", "output_on")
    assert read == dict(zip(quantities, expected, strict=True))


@pytest.mark.parametrize(
    ("model", "unit", "current_a", "power_w"),
    [
        ("DL3021A", {}, 40, 180),
        ("DL3031", {}, 60, 315),
        ("DL3031A", {"max_current_a": 15, "max_power_w": 300}, 15, 270),
        ("DL3099", {"max_current_a": 70, "max_power_w": 400}, 70, 360),
    ],
)
def test_ratings_keep_a_tenth_of_the_power_in_hand(model, unit, current_a, power_w):
    found = play(ratings, identity=DL3021.replace("DL3021", model), **unit)
    assert found == Ratings(150, pytest.approx(current_a), pytest.approx(power_w))


@pytest.mark.parametrize(
    ("identity", "unit", "message"),
    [
        (DL3021, {"max_power_w": 350}, "at most 40 and 200 for a DL3021"),
        (DL3021, {"max_current_a": 41}, "at most 40 and 200 for a DL3021"),
        ("RIGOL TECHNOLOGIES,DL3099,1,1", {"max_current_a": 9}, "max_power_w for the model"),
        ("hello", {}, "answered .IDN. with 'hello'"),
    ],
)
def test_a_unit_whose_ratings_are_in_doubt_is_refused(identity, unit, message):
    with pytest.raises(DeviceError, match=f"^dl: .*{message}"):
        play(ratings, identity=identity, **unit)


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ([], "units: .*at least 1"),
        ([{"resource": f"dl{n}"} for n in range(9)], "units: .*at most 8"),
        ([{"resource": "dl"}, {"resource": "DL"}], "units: dl is listed twice"),
        ([{"resource": "dl", "max_power_w": 0}], "units.0.max_power_w"),
        ([{"resource": "dl", "max_power": 1}], "units.0: .*did you mean 'max_power_w'"),
    ],
)
def test_bad_settings_name_their_key(units, message):
    with pytest.raises(InputError, match=f"^{message}"):
        build("lv_load", Script(), "rigol-dl3000", units=units)
