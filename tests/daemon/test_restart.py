"""What becomes of a run when its daemon dies, stops or stands still. In virtual time."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from evcell.checkpoint import Stamp
from evcell.store import Store
from evcell.verify import verify
from evcell_drivers.iso15118 import driver as charger
from evcell_simulators.clock import run_virtual
from evcell_simulators.faults import inject
from mortal import Lab
from support import alert_codes, assert_safe, car, failed_checks, measured

H = 3600


@pytest.fixture
def in_lab(tmp_path):
    def run(scenario, usable_kwh=0.25):
        async def main():
            lab = Lab(store, car(usable_kwh))
            async with lab.running():
                await scenario(lab)
            assert verify(store, lab.run_id)["problems"] == []

        with Store(tmp_path) as store:
            run_virtual(main())

    return run


def test_a_run_goes_on_under_a_release_that_has_more_signals(in_lab, monkeypatch):
    async def scenario(lab):
        await lab.start("dc-discharge")
        await lab.go_to("review")
        monkeypatch.undo()
        await lab.crash(5)
        assert "vehicle_link.charge_limit_w" in lab.cell.board.values
        assert (await lab.go_to())["valid"]

    earlier = tuple(name for name in charger._FIGURES if not name.startswith("charge_"))
    monkeypatch.setattr(charger, "_FIGURES", earlier)
    in_lab(scenario)


@pytest.mark.parametrize("ends", ["kill", "stop"])
def test_a_charge_goes_on_and_its_energy_is_whole(in_lab, ends):
    async def scenario(lab):
        await lab.start("recharge", since_discharge_h=1)
        await lab.go_to("charge", then_s=H)
        lab.kill() if ends == "kill" else await lab.stop()
        await lab.restart(600)
        await asyncio.sleep(1)
        assert (lab.state["status"], lab.state["state"]) == ("running", "charge")
        assert lab.world.car.pack.soc < 0.5
        result = await lab.go_to()
        assert (result["run_id"], result["valid"]) == (lab.run_id, True)
        assert lab.world.car.pack.soc_percent == pytest.approx(100, abs=0.1)
        results = result["results"]
        assert results["recharge_ac_wh"] == pytest.approx(lab.world.car.ac_energy_wh, rel=0.002)
        assert results["soak_h"] == pytest.approx(12, abs=0.01)
        (outage,) = result["outages"]
        assert outage["end_s"] - outage["start_s"] == pytest.approx(600, abs=1)
        assert alert_codes(result) == ["outage"]

    in_lab(scenario, 60)


def test_a_car_whose_outlet_was_off_past_the_soak_is_not_taken_for_full(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=H)
        await lab.stop()
        await lab.restart(20 * H)
        await asyncio.sleep(100)
        assert not lab.world.outlet_on  # after so long, only if an operator asks
        assert (await lab.command("resume"))["ok"]
        await lab.go_to("unplug-ac")
        assert lab.world.car.pack.soc_percent == pytest.approx(100, abs=0.1)

    in_lab(scenario, 60)


def test_energy_drawn_unseen_at_the_last_prompt_is_counted(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("unplug-ac", then_s=60)
        lab.kill()
        with lab.world.change():
            lab.world.car.pack.soc = 0.9
            lab.world.car.plug_in_ac()
        await lab.restart(800)
        await asyncio.sleep(5)
        result = await lab.go_to()
        assert "charge-went-on" in alert_codes(result)
        ac_wh = result["results"]["recharge_ac_wh"]
        assert ac_wh == pytest.approx(lab.world.car.ac_energy_wh, rel=0.002)

    in_lab(scenario, 10)


def test_an_outage_counts_toward_a_window_and_is_asked_about(in_lab):
    async def scenario(lab):
        await lab.start("recharge", since_discharge_h=1)
        await lab.go_to("plug-in-ac", then_s=1)
        before = lab.state["prompt"]
        await lab.crash(2.5 * H)
        assert lab.state["prompt"]["kind"] == "plug-in-ac"
        assert "should have begun 30 min ago" in lab.state["prompt"]["text"]
        late = await lab.command("answer", prompt_id=before["id"], answer="done")
        assert late["error"]["code"] == "stale-prompt"
        result = await lab.go_to(outage_record="reject")
        assert failed_checks(result) == {"charge-start", "outages"}
        # 1 h before the run, the outage, and the 5 min that plugging in takes.
        assert measured(result, "charge-start") == pytest.approx(3.5 + 5 / 60, abs=0.002)

    in_lab(scenario)


def test_corrected_parameters_and_earlier_checks_survive(in_lab):
    async def scenario(lab):
        await lab.start("dc-discharge")
        await lab.go_to("review", then_s=1)
        for answer, params in (("decline", {}), ("review", {"ramp_kw_per_s": 50})):
            prompt_id = lab.state["prompt"]["id"]
            await lab.command("answer", prompt_id=prompt_id, answer=answer, params=params)
            await asyncio.sleep(1)
        await lab.crash(10)
        assert (lab.state["status"], lab.state["state"]) == ("waiting", "review")
        result = await lab.go_to()
        assert (result["valid"], result["params"]["ramp_kw_per_s"]) == (True, 50)

    in_lab(scenario)


def test_the_contactors_close_again_only_on_an_answer(in_lab):
    async def scenario(lab):
        await lab.start("dc-discharge")
        await lab.go_to("plug-in", then_s=1)
        assert lab.world.circuit.junction_closed
        await lab.crash(0.3)
        await asyncio.sleep(100)
        assert lab.world.safe
        assert lab.state["prompt"]["kind"] == "retry"
        assert (await lab.go_to())["valid"]

    in_lab(scenario)


def test_a_measured_discharge_is_interrupted_for_good_and_keeps_what_it_had(in_lab):
    async def scenario(lab):
        await lab.start("dc-discharge")
        await lab.go_to("discharge", then_s=20)
        port_wh = lab.world.port_wh
        await lab.crash(10)
        result = lab.results[-1]
        assert (result["outcome"], result["valid"]) == ("interrupted", False)
        assert result["results"]["discharge_wh"] == pytest.approx(port_wh, rel=0.005)
        assert (lab.state["status"], lab.state["reason"]["code"]) == ("tripped", "daemon-died")
        assert (result["resumable"], lab.state["resumable"]) == (False, False)
        assert (await lab.refusal("resume"))["code"] == "not-resumable"

    in_lab(scenario)


@pytest.mark.parametrize("reset_first", [False, True])
@pytest.mark.parametrize(
    ("sequence", "state"), [("prep-discharge", "discharge"), ("dc-discharge", "cable-check")]
)
def test_a_powered_step_that_may_go_on_waits_for_resume(in_lab, sequence, state, reset_first):
    async def scenario(lab):
        await lab.start(sequence)
        await lab.go_to(state, then_s=1)
        await lab.crash(10)
        await lab.crash(10)  # the offer outlasts another
        assert (lab.results[-1]["outcome"], lab.state["resumable"]) == ("interrupted", True)
        await asyncio.sleep(100)
        assert lab.world.safe
        if reset_first:
            assert (await lab.command("reset"))["ok"]
        assert (await lab.command("resume"))["run_id"] == lab.run_id
        result = await lab.go_to()
        assert (result["valid"], lab.state["resumable"]) == (True, False)
        assert lab.world.car.pack.soc_percent < 2
        assert_safe(result)

    in_lab(scenario)


def test_a_fault_at_the_restart_leaves_the_charge_to_an_operator(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=60)
        inject(lab.world, "estop")
        await lab.crash(10)
        assert (lab.state["status"], lab.state["resumable"]) == ("tripped", True)
        assert (await lab.refusal("resume"))["code"] == "tripped"
        with lab.world.change():
            lab.world.faults.clear()
        assert (await lab.command("reset"))["ok"]
        await lab.crash(10)
        assert not lab.world.outlet_on
        assert (await lab.command("resume"))["ok"]
        assert (await lab.go_to())["valid"]

    in_lab(scenario)


def test_a_new_run_ends_the_offer(in_lab):
    async def scenario(lab):
        await lab.start("prep-discharge")
        await lab.go_to("discharge", then_s=1)
        await lab.stop()
        await lab.restart(5)
        assert (lab.state["status"], lab.state["resumable"]) == ("idle", True)
        await lab.start("recharge")
        await lab.command("abort")
        await lab.go_to()
        await lab.crash(5)
        assert (await lab.refusal("resume"))["code"] == "not-resumable"

    in_lab(scenario)


@pytest.mark.parametrize(("ending", "outcome"), [("abort", "aborted"), ("mains-loss", "tripped")])
def test_a_run_that_was_ending_stays_ended(in_lab, ending, outcome):
    async def scenario(lab):
        await lab.start("prep-discharge")
        await lab.go_to("discharge", then_s=2)
        await lab.command("abort") if ending == "abort" else inject(lab.world, ending)
        await lab.go_to("ending")
        await lab.crash(5)
        assert (lab.results[-1]["outcome"], lab.state["resumable"]) == (outcome, False)
        assert lab.state["status"] == "tripped"

    in_lab(scenario)


def test_a_campaign_survives_a_crash_in_every_wait(in_lab):
    waits = ["determination", "pre-test-charge", "set-up-dyno", "key-on", "soak1", "soak2"]
    waits += ["key-off", "move", "post-drive-review", "unplug", "charge", "unplug-ac"]

    async def scenario(lab):
        await lab.start("smct")
        for state in waits:
            await lab.go_to(state, then_s=1)
            await lab.crash(20)
            assert lab.state["state"] == state
        result = await lab.go_to()
        assert result["valid"], result["reason"]
        assert len(result["outages"]) == len(waits)
        true_wh = result["truth"]["battery_out_wh"]
        assert result["results"]["ube_wh"] == pytest.approx(true_wh, rel=0.001)
        assert measured(result, "soak1") == pytest.approx(10, abs=0.05)

    in_lab(scenario, 14)


def test_a_crash_in_a_phase_ends_the_drive(in_lab):
    async def scenario(lab):
        await lab.start("smct-drive")
        await lab.go_to("udds2", then_s=100)
        await lab.crash(2)
        result = lab.results[-1]
        assert (result["outcome"], result["resumable"]) == ("interrupted", False)
        assert [phase["phase"] for phase in result["results"]["phases"]] == ["UDDS1"]

    in_lab(scenario, 14)


def test_a_stall_ends_a_discharge_but_not_a_charge(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=60)
        asyncio.get_running_loop().stall(300)
        result = await lab.go_to()
        assert (result["valid"], len(result["outages"])) == (True, 1)
        await lab.start("dc-discharge")
        await lab.go_to("discharge", then_s=5)
        asyncio.get_running_loop().stall(10)
        result = await lab.go_to()
        assert (result["outcome"], result["reason"]["code"]) == ("interrupted", "daemon-stalled")
        assert_safe(result)

    in_lab(scenario)


def test_a_stall_that_hides_the_isolation_self_test_has_it_repeated(in_lab):
    async def scenario(lab):
        await lab.start("dc-discharge")
        await asyncio.sleep(0.09)
        asyncio.get_running_loop().stall(30)
        assert (await lab.go_to())["valid"]

    in_lab(scenario, 0.1)


def test_a_stall_in_the_shutdown_does_not_cost_a_finished_discharge(in_lab):
    async def scenario(lab):
        lab.bench.links.delays_s = dict.fromkeys(["cycler", "contactors", "transducers"], 0.005)
        for after_s in (0.001, 0.03, 0.6):
            await lab.start("dc-discharge")
            await lab.go_to("shutdown", then_s=after_s)
            asyncio.get_running_loop().stall(15)
            result = await lab.go_to()
            assert (result["valid"], alert_codes(result)) == (True, ["outage"]), result["reason"]

    in_lab(scenario, 0.1)


def test_a_fault_cannot_hide_behind_an_interruption(in_lab):
    async def scenario(lab):
        await lab.start("prep-discharge")
        await lab.go_to("discharge", then_s=2)
        await lab.crash(5)
        for faults in ({"estop"}, set()):
            with lab.world.change():
                lab.world.faults = faults
            await asyncio.sleep(5)
        assert "emergency stop" in (await lab.refusal("resume"))["message"]

    in_lab(scenario)


@pytest.mark.parametrize(("blow", "outcome"), [("abort", "aborted"), ("estop", "tripped")])
def test_what_comes_during_an_interruptions_shutdown_ends_the_run(in_lab, blow, outcome):
    async def scenario(lab):
        await lab.start("prep-discharge")
        await lab.go_to("discharge", then_s=2)
        asyncio.get_running_loop().stall(1.2)
        await lab.go_to("ending")
        await lab.command("abort") if blow == "abort" else inject(lab.world, blow)
        result = await lab.go_to()
        assert (result["outcome"], result["resumable"]) == (outcome, False)

    in_lab(scenario)


def test_an_abort_ends_a_run_that_waits_to_be_resumed(in_lab):
    async def scenario(lab):
        await lab.start("prep-discharge")
        await lab.go_to("discharge", then_s=2)
        await lab.crash(5)
        assert (await lab.command("abort"))["run_id"] == lab.run_id
        await lab.crash(5)
        assert (lab.results[-1]["outcome"], lab.state["resumable"]) == ("aborted", False)

    in_lab(scenario)


def test_a_warm_room_counts_while_a_run_waits_to_be_resumed(in_lab):
    async def scenario(lab):
        await lab.start("prep-discharge")
        await lab.go_to("discharge", then_s=2)
        await lab.crash(5)
        for ambient_c in (35, 24):
            lab.world.ambient_c = ambient_c
            await asyncio.sleep(100)
        await lab.command("resume")
        assert failed_checks(await lab.go_to()) == {"ambient-highest"}

    in_lab(scenario)


def test_a_trip_while_an_outage_is_asked_about_does_not_cost_the_test(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=60)
        await lab.crash(H)
        await lab.go_to("outage-record")
        lab.world.ambient_c = 35
        await asyncio.sleep(600)
        assert lab.state["status"] == "waiting"
        inject(lab.world, "estop")
        await lab.go_to()
        with lab.world.change():
            lab.world.faults.clear()
        assert [(await lab.command(name))["ok"] for name in ("reset", "resume")] == [True, True]
        assert (await lab.go_to())["valid"]

    in_lab(scenario)


def test_a_stop_as_the_car_is_unplugged_does_not_move_that_moment(in_lab):
    async def scenario(lab):
        await lab.start("smct")
        await lab.go_to("pre-test-unplug-ac", then_s=1)
        lab.bench.links.delays_s["ac_meter"] = 0.3
        await lab.command("answer", prompt_id=lab.state["prompt"]["id"], answer="full")
        await asyncio.sleep(0.1)
        await lab.stop()
        await lab.restart(3 * H)
        await lab.go_to("set-up-dyno", then_s=1)
        assert "should have begun 120 min ago" in lab.state["prompt"]["text"]

    in_lab(scenario, 14)


def test_an_analyzer_that_was_reset_in_a_soak_stops_the_drive(in_lab):
    async def scenario(lab):
        await lab.start("smct-drive")
        await lab.go_to("soak1", then_s=60)
        for line in (":INTEG:STOP", ":INTEG:RES", ":INTEG:STAR"):
            lab.bench.rack.scpi["analyzer"].handle(line)
        assert (await lab.go_to())["reason"]["code"] == "counter-reset"

    in_lab(scenario, 14)


@pytest.mark.parametrize("state", ["charge", "unplug-ac"])
def test_a_meter_that_lost_its_count_stops_the_charge(in_lab, state):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to(state, then_s=H)
        lab.world.car.ac_energy_wh -= 500
        await lab.crash(30)
        await asyncio.sleep(5)
        assert (await lab.go_to())["reason"]["code"] == "counter-reset"

    in_lab(scenario, 10)


def test_an_outage_across_a_reboot_must_be_vouched_for(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("plug-in-ac", then_s=1)
        # As in a PC with no clock battery, which goes on from the time that it last saved.
        lost = {"utc": lambda stamp: stamp.utc - timedelta(hours=5), "uptime_s": lambda _: 40}
        change_clock(lab, boot_id=lambda _: "another", **lost)
        await lab.crash(5 * H + 45)
        await lab.go_to("outage-record", then_s=1)
        assert "for 0.8 min" in lab.state["prompt"]["text"]
        assert failed_checks(await lab.go_to(outage_record="reject")) == {"outages"}

    in_lab(scenario)


def change_clock(lab, **changes):
    honest = lab.stamp
    lab.stamp = lambda: replace(honest(), **{k: f(honest()) for k, f in changes.items()})


@pytest.mark.parametrize("step_h", [-30, 30])
def test_a_step_of_the_wall_clock_in_an_outage_changes_no_duration(in_lab, step_h):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=60)
        change_clock(lab, utc=lambda stamp: stamp.utc + timedelta(hours=step_h))
        await lab.crash(100)
        result = await lab.go_to()
        assert result["valid"]
        assert asyncio.get_running_loop().time() / H == pytest.approx(12 + 5 / 60, abs=0.02)

    in_lab(scenario)


def test_after_a_reboot_with_a_wrong_clock_the_run_waits(in_lab):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=60)
        change_clock(lab, boot_id=lambda _: "another", utc=lambda s: s.utc - timedelta(days=9))
        await lab.crash(100)
        assert lab.results[-1]["outcome"] == "interrupted"
        assert "clock" in (await lab.refusal("resume"))["message"]

    in_lab(scenario)


@pytest.mark.parametrize(("wall_s", "expected_s"), [(500, 500), (39, None), (-5, None)])
def test_across_a_reboot_the_wall_clock_must_cover_the_uptime(wall_s, expected_s):
    then = datetime(2026, 1, 1, tzinfo=UTC)
    now = Stamp("second", 40, then + timedelta(seconds=wall_s))
    assert now.seconds_since(Stamp("first", 9000, then)) == expected_s


@pytest.mark.parametrize(
    ("damage", "code"),
    [
        ("UPDATE checkpoints SET checkpoint = '{'", "daemon-died"),
        ("UPDATE checkpoints SET checkpoint = replace(checkpoint, '0.1', '0.2')", "daemon-died"),
        ("""INSERT INTO latches VALUES ('virtual', '{"kode": 1}')""", "store-damaged"),
    ],
    ids=["unreadable", "altered", "latch"],
)
def test_a_run_does_not_go_on_from_a_damaged_store(in_lab, damage, code):
    async def scenario(lab):
        await lab.start("recharge")
        await lab.go_to("charge", then_s=60)
        lab.kill()
        lab.journal.recorder.store._db.execute(damage)
        await lab.restart(5)
        assert (lab.results[-1]["outcome"], lab.state["reason"]["code"]) == ("interrupted", code)
        assert not lab.world.outlet_on

    in_lab(scenario)
