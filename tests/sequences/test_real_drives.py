"""What real vehicles and instruments do in a drive to empty, and the simulated ones do not."""

import asyncio
from types import SimpleNamespace

import pytest

from evcell_drivers.inputs import InputError
from evcell_drivers.roles import Role
from evcell_sequences.j1634.drive_stops import object_to_stops
from evcell_sequences.j1634.dyno_params import SctParams
from evcell_sequences.j1634.referee import J1634Referee
from evcell_sequences.j1634.speed import check_speed
from evcell_sequences.schedules import Schedule
from evcell_sequences.steps.legs import Leg
from evcell_sequences.tolerance import Excursion, ExcursionFinder
from support import ROAD_LOAD, alert_codes, car, failed_checks, misreport, on_state, play

HIGHWAY = {"since_charge_h": 0.1, "cycle": "highway"}
MPH = 0.44704


def asleep(role, reading, *keys, when):
    """Those quantities have that reading whenever `when(car)`."""

    def prepare(virtual):
        def change(value):
            return reading if when(virtual.world.car) else value

        misreport(virtual, role, **dict.fromkeys(keys, change))

    return prepare


def silent_bus(when):
    return asleep(Role.VEHICLE_BUS, None, "soc_percent", "battery_temperature_c", when=when)


def test_a_bus_that_wakes_after_key_on_still_gives_its_stop(tmp_path):
    params = HIGHWAY | {"min_soc_percent": 70, "manufacturer_criteria": "soc-floor"}
    prepare = silent_bus(lambda car: car.distance_m < 5)
    result = play(tmp_path, "sct", car(3), params, prepare=prepare).result
    assert result["valid"]
    assert result["results"]["final_soc_percent"] == pytest.approx(70, abs=0.4)


def test_contactors_that_close_after_key_on_are_no_voltage_floor(tmp_path):
    params = HIGHWAY | {"min_voltage_v": 200, "manufacturer_criteria": "voltage-floor"}
    prepare = asleep(Role.ANALYZER, 0.0, "battery_voltage_v", when=lambda car: car.distance_m == 0)
    results = play(tmp_path, "sct", car(1), params, prepare=prepare).result["results"]
    assert results["ended_by"] == "end-of-test"
    assert results["final_soc_percent"] < 10


@pytest.mark.parametrize(
    ("params", "code"), [({}, "completed"), ({"min_soc_percent": 1}, "vehicle-signal-missing")]
)
def test_a_lost_bus_ends_the_drive_only_if_a_stop_was_set_on_it(tmp_path, params, code):
    prepare = silent_bus(lambda car: car.distance_m > 1000)
    result = play(tmp_path, "sct", car(1), HIGHWAY | params, prepare=prepare).result
    assert result["reason"]["code"] == code
    assert params or "battery-unwatched" in alert_codes(result)


@pytest.mark.parametrize("key", ["min_soc_percent", "max_battery_temperature_c"])
def test_a_stop_on_a_bus_that_the_cell_lacks_is_refused_at_the_start(key):
    def refusal(**params):
        return object_to_stops(
            SimpleNamespace(params=SctParams(**ROAD_LOAD, **params), has=lambda _: False)
        )

    assert refusal() is None
    assert refusal(**{key: 50}).message.startswith(f"{key} needs vehicle_bus.")


def test_a_last_phase_of_seconds_is_not_held_against_the_bus(tmp_path):
    def prepare(virtual):
        misreport(virtual, Role.VEHICLE_BUS, current_a=lambda amperes: amperes + 0.5)
        on_state(virtual, "second-of-pair", lambda world: setattr(world.car.pack, "soc", 0.0), 4)

    result = play(tmp_path, "sct", car(3), HIGHWAY, prepare=prepare).result
    assert result["results"]["phases"][-1]["duration_s"] < 30
    assert "bus-agreement" in {check["id"] for check in result["checks"]}
    assert failed_checks(result) == set()


def test_a_vehicle_that_cuts_out_on_the_ramp_is_no_frozen_analyzer(tmp_path):
    def prepare(virtual):
        counter = {}

        def cut_out(world):
            world.car.pack.soc = 0.0
            counter["stands_until_s"] = asyncio.get_running_loop().time() + 60

        def count(energy_wh):
            if asyncio.get_running_loop().time() > counter.get("stands_until_s", 0):
                counter["wh"] = energy_wh
            return counter["wh"]

        misreport(virtual, Role.ANALYZER, battery_energy_wh=count)
        on_state(virtual, "prep-csc", cut_out, 30)

    params = {"cycle": "highway", "thermal_conditioning": True}
    result = play(tmp_path, "sct", car(1), params, prepare=prepare).result
    assert result["results"].get("prep_ended_by") == "end-of-test"


def test_a_violation_that_is_over_as_it_becomes_one_ends_the_test():
    params = SctParams(**ROAD_LOAD)
    run = SimpleNamespace(params=params, keep=lambda _, kind: kind(), value=lambda _: None)
    referee = J1634Referee(run, "", to_empty=True)
    leg = Leg.phase("UDDS9", Schedule("level", (30 * MPH,) * 20), final=True)
    finder, reasons = ExcursionFinder(leg.schedule), []
    referee.begin(leg)
    for time_s, mph in enumerate([30, 25, 25, 30]):  # below 28 mph from 0.4 s to 2.6 s
        finder.add(time_s, mph * MPH)
        reasons.append(referee.reason_to_stop(leg, finder))
    assert [reason and reason.code for reason in reasons] == [None, None, None, "end-of-test"]


def test_a_single_violation_that_fails_says_how_far_it_went():
    assert check_speed("US06", [Excursion(10, 3, -6.5)]).limit.endswith("(one went to 6.50)")


def test_a_repeated_schedule_has_its_name_and_its_time_left(tmp_path):
    left_s = []

    def prepare(virtual):
        on_state(virtual, "phase", lambda _: left_s.append(virtual.supervisor.run.remaining_s), 50)

    own = {"name": "Yard loop", "speeds_mph": [0, *range(20), *range(19, -1, -1)]}  # 40 s
    params = {"schedule": own, "repeats": 3}
    played = play(tmp_path, "drive-schedule", car(3), params, prepare=prepare)
    assert "Driving Yard loop" in [event.get("title") for event in played.events]
    assert left_s == [pytest.approx(3 * 40 - 50, abs=1)]


@pytest.mark.parametrize(
    ("sequence", "key"), [("drive-schedule", "schedule"), ("five-cycle", "sc03")]
)
def test_a_path_sent_for_a_schedule_is_told_how_to_send_one(tmp_path, sequence, key):
    with pytest.raises(InputError, match=f"{key}: [^;]*evcell schedule FILE --json[^;]*$"):
        play(tmp_path, sequence, car(3), {key: "/home/lab/loop.csv"})
