"""The DC charge, against the model's truth."""

from itertools import pairwise

import pytest

from evcell.store import Reader
from evcell.verify import verify
from evcell_drivers.roles import Role
from support import assert_safe, car, failed_checks, misreport, on_state, play

PARAMS = {"charge_power_w": 10_000, "target_soc_percent": 70}


def charge(folder, params=None, *, vehicle=None, **options):
    return play(folder, "dc-charge", vehicle or car(0.25), PARAMS | (params or {}), **options)


def most(played, signal):
    return max(-row[signal] for row in played.samples_in("charge", 0, 1000))


@pytest.mark.parametrize("mode", ["dynamic", "scheduled"])
def test_it_charges_to_the_target_at_the_power_asked_for(tmp_path, mode):
    played = charge(tmp_path, vehicle=car(5, iso15118={"control_mode": mode}))
    result, results = played.result, played.result["results"]
    assert (result["valid"], result["alerts"]) == (True, [])
    assert result["truth"]["soc_percent"] == pytest.approx(70, abs=0.2)
    # The car itself uses 30 W meanwhile.
    into_pack_wh = results["charge_wh"] - 30 * results["charge_h"]
    assert into_pack_wh == pytest.approx(-result["truth"]["battery_out_wh"], rel=0.003)
    assert results["charge_wh"] / results["charge_h"] == pytest.approx(10_000, rel=0.01)
    assert_safe(result)
    with Reader(tmp_path) as store:
        assert verify(store, result["run_id"])["problems"] == []


def test_a_full_charge_follows_the_vehicles_limit_down(tmp_path):
    params = {"target_soc_percent": 100, "charge_power_w": 55_000}
    played = charge(tmp_path, params, vehicle=car(2, soc_percent=90))
    assert played.result["valid"]
    assert 99.9 < played.result["truth"]["soc_percent"] <= 100
    flowing_w = [-row["cycler.power_w"] for row in played.samples if row["cycler.power_w"] < -100]
    assert flowing_w[-1] < max(flowing_w) / 4
    assert_safe(played.result)


def test_a_pack_above_the_target_is_given_nothing(tmp_path):
    played = charge(tmp_path, vehicle=car(0.25, soc_percent=75))
    assert played.result["valid"]
    assert not any(moment.loaded for moment in played.timeline)


@pytest.mark.parametrize(
    ("limit", "value", "signal"),
    [("charge_limit_a", 12, "transducers.current_a"), ("charge_limit_w", 6000, "cycler.power_w")],
)
def test_it_keeps_to_each_limit_that_the_vehicle_announces(tmp_path, limit, value, signal):
    def prepare(virtual):
        misreport(virtual, Role.VEHICLE_LINK, **{limit: lambda _: value})

    played = charge(tmp_path, prepare=prepare)
    assert played.result["valid"]
    assert 0.97 * value < most(played, signal) <= value


def test_at_the_vehicles_highest_voltage_it_tapers_until_it_stalls(tmp_path):
    def prepare(virtual):
        misreport(virtual, Role.VEHICLE_LINK, max_voltage_v=lambda _: 400)  # at rest, that is 50 %

    result = (played := charge(tmp_path, prepare=prepare)).result
    assert (result["outcome"], result["reason"]["code"]) == ("completed", "charge-stalled")
    assert failed_checks(result) == {"soc-reached"}
    assert result["truth"]["soc_percent"] == pytest.approx(50, abs=0.2)
    rows = played.samples_in("charge", 0, 1000)
    assert max(row["analyzer.battery_voltage_v"] for row in rows) < 400.5


def test_a_stuck_soc_meets_the_time_limit(tmp_path):
    def prepare(virtual):
        misreport(virtual, Role.VEHICLE_BUS, soc_percent=lambda _: 20)

    result = charge(tmp_path, {"time_limit_h": 0.005}, prepare=prepare).result
    assert (result["valid"], result["reason"]["code"]) == (False, "charge-too-long")
    assert result["results"]["charge_h"] == pytest.approx(0.005, abs=0.0001)


def test_more_power_than_the_cell_has_is_refused(tmp_path):
    played = charge(tmp_path, {"charge_power_w": 61_000})
    assert played.result["reason"]["code"] == "rate-too-high"
    assert not any(moment.junction_closed for moment in played.timeline)


@pytest.mark.parametrize(
    ("fault", "code", "within_s"),
    [
        ("estop", "estop", 0.2),
        ("vehicle-unplugged", "vehicle-unplugged", 0.2),
        ("vehicle-stops", "vehicle-stopped", 0.5),
        ("vehicle-silent", "vehicle-silent", 1),
        ("battery-hot", "battery-hot", 1.3),
        ("cycler-silent", "cycler-silent", 1.5),
        ("cycler-underpower", "cycler-underpower", 3),
        ("analyzer-drift", "power-mismatch", 11),
    ],
)
def test_a_fault_stops_it_as_soon_as_it_would_a_discharge(tmp_path, fault, code, within_s):
    played = charge(tmp_path, faults=[f"{fault}@charge+5"])
    assert (played.result["valid"], played.result["reason"]["code"]) == (False, code)
    *_, stopped = (after for before, after in pairwise(played.timeline) if before.loaded)
    assert (
        0 <= round(stopped.time_s - played.start_s - played.entered_s("charge") - 5, 6) <= within_s
    )
    assert_safe(played.result)


@pytest.mark.parametrize(
    ("role", "changes", "code"),
    [
        (Role.VEHICLE_LINK, {"charge_limit_a": lambda _: 5}, "vehicle-limit-exceeded"),
        (Role.TRANSDUCERS, {"current_a": lambda amps: -amps}, "reverse-power"),
    ],
)
def test_the_guard_watches_a_charge_whose_sequence_has_stopped_looking(
    tmp_path, role, changes, code
):
    def prepare(virtual):
        def provoke(world):
            virtual.cell.switchgear.supply = ignore
            misreport(virtual, role, **changes)

        on_state(virtual, "charge", provoke, 3)

    async def ignore(*_):
        pass

    result = charge(tmp_path, prepare=prepare).result
    assert result["reason"]["code"] == code
    assert_safe(result)
