"""The charger, against a scripted vehicle that does what real ones have been reported to do."""

import asyncio

import pytest

from evcell_drivers.iso15118.exi import Rational
from evcell_drivers.iso15118.messages import common, dc, schedules
from evcell_drivers.iso15118.messages.basic import Processing, ResponseCode
from evcell_drivers.roles import LinkStage
from evcell_drivers.traffic import Layer
from iso15118.rig import now_s, virtual
from iso15118.script import (
    CHARGE_LIMITS,
    DIN,
    ENERGIES,
    HEADER,
    SCRIPT,
    SESSION_STOP,
    ZERO,
    assert_ended,
    assert_failed,
    before,
    changed,
    loop_request,
    plug_in,
    protocols,
    selection,
    settle,
)

ISO_2 = ("urn:iso:15118:2:2013:MsgDef", 2, 0)


def scheduled_loop(target_a, kind=dc.BptScheduledDcClReqControlMode, **limits):
    mode = kind(
        ev_target_current=Rational.of(target_a), ev_target_voltage=Rational(0, 420), **limits
    )
    return changed(loop_request(), mode=mode)


SCHEDULED = SCRIPT | {
    "selection": selection(6, 2),
    "schedule": changed(SCRIPT["schedule"], mode=schedules.ScheduledSeReqControlMode()),
    "loop": scheduled_loop(-40),
}
CHARGING = SCRIPT | {
    "detail": changed(SCRIPT["detail"], service_id=2),
    "selection": selection(2, 1),
    "parameters": changed(
        SCRIPT["parameters"],
        mode=dc.DcCpdReqEnergyTransferMode(**CHARGE_LIMITS, ev_minimum_charge_current=ZERO),
    ),
    "loop": changed(loop_request(), mode=dc.DynamicDcClReqControlMode(**ENERGIES, **CHARGE_LIMITS)),
}


@virtual
async def test_it_may_leave_pre_charge_without_saying_finished():
    assert SCRIPT["pre-charge"].ev_processing is Processing.ONGOING
    rig, _ = await before("stop")
    assert await rig.stage() is LinkStage.TRANSFER


@virtual
async def test_it_may_stop_in_mid_pre_charge_and_its_reason_is_passed_on():
    rig, vehicle = await before("start")
    stop = changed(SESSION_STOP, ev_termination_code="E7", ev_termination_explanation="no\x1bway")
    assert (await vehicle.ask(stop)).response_code is ResponseCode.OK
    words = r"left during the pre-charge. It said 'E7', 'no\x1bway'."
    await assert_failed(rig, vehicle, "handshake-failed", words)


@virtual
async def test_a_reason_given_after_the_transfer_is_no_failure():
    rig, vehicle = await before("session stop")
    await vehicle.ask(changed(SESSION_STOP, ev_termination_code="EMPTY"))
    await assert_ended(rig)


@virtual
async def test_a_cable_check_under_way_is_answered_ongoing_at_once():
    _, vehicle = await before("cable check")
    began_s = now_s()
    answers = [(await vehicle.ask(SCRIPT["cable check"])).evse_processing for _ in range(3)]
    assert answers == [Processing.ONGOING] * 3
    assert now_s() - began_s < 0.01


@virtual
async def test_one_with_only_older_protocols_is_named_with_what_it_offered():
    rig, vehicle = await before("protocol")
    response = await vehicle.ask(protocols(ISO_2, DIN))
    assert (response.response_code.name, response.schema_id) == ("FAILED_NO_NEGOTIATION", None)
    offered = f"It offered ISO 15118-2 ('{ISO_2[0]}' 2.0), DIN 70121 ('{DIN[0]}' 2.0)."
    await assert_failed(rig, vehicle, "handshake-failed", offered)


@pytest.mark.parametrize("step", ["detail", "selection"])
@pytest.mark.parametrize("politely", [True, False])
@virtual
async def test_one_that_leaves_on_seeing_our_services_is_named_too(step, politely):
    rig, vehicle = await before(step)
    if politely:
        assert (await vehicle.ask(SESSION_STOP)).response_code is ResponseCode.OK
    vehicle.transport.close()
    await settle()
    await assert_failed(rig, vehicle, "handshake-failed", "seems not to support DC_BPT")
    assert "It offered ISO 15118-20 DC" in rig.charger.failure.message


@pytest.mark.parametrize("step", list(SCRIPT))
@virtual
async def test_a_frame_may_be_split_anywhere(step):
    for cut in range(1, len((await before(step))[1].frame(SCRIPT[step]))):
        _, vehicle = await before(step)
        frame, answered = vehicle.frame(SCRIPT[step]), len(vehicle.responses)
        vehicle.transport.write(frame[:cut])
        await settle()
        assert len(vehicle.responses) == answered
        vehicle.transport.write(frame[cut:])
        await settle()
        (response,) = vehicle.responses[answered:]
        assert response.response_code.name.startswith("OK")


@virtual
async def test_frames_may_be_joined_anywhere():
    steps = list(SCRIPT)[list(SCRIPT).index("start") :]
    for cut in range(0, 200, 3):
        rig, vehicle = await before("start")
        data, answered = b"".join(vehicle.frame(SCRIPT[s]) for s in steps), len(vehicle.responses)
        vehicle.transport.write(data[:cut])
        vehicle.transport.write(data[cut:])
        await settle()
        codes = [response.response_code for response in vehicle.responses[answered:]]
        assert codes == [ResponseCode.OK] * len(steps)
        await assert_ended(rig)


@virtual
async def test_a_flood_of_requests_is_cut_off():
    rig, vehicle = await before("stop")
    answered = len(vehicle.responses)
    vehicle.transport.write(vehicle.frame(loop_request()) * 2000)
    await settle()
    assert len(vehicle.responses) - answered == 32
    await assert_failed(rig, vehicle, "protocol-error", "over 32 requests")


@virtual
async def test_a_flood_of_large_requests_is_cut_off():
    entry = schedules.PowerScheduleEntry(duration=2**31, power=ZERO, power_l2=ZERO, power_l3=ZERO)
    profile = schedules.EvPowerProfile(
        time_anchor=0,
        mode=schedules.DynamicEvpptControlMode(),
        ev_power_profile_entries=(entry,) * 2048,
    )
    rig, vehicle = await before("stop")
    frame = vehicle.frame(changed(SCRIPT["stop"], ev_power_profile=profile))
    answered = len(vehicle.responses)
    vehicle.transport.write(frame * 5)
    await settle()
    assert 1 <= len(vehicle.responses) - answered == 65_536 // len(frame)
    await assert_failed(rig, vehicle, "protocol-error", "64 KiB, at once")


@pytest.mark.parametrize("power_sign", [1, -1])
@pytest.mark.parametrize("current_sign", [1, -1])
@virtual
async def test_limits_may_have_either_sign(power_sign, current_sign):
    rig, vehicle = await before("stop")
    await vehicle.ask(loop_request(power_w=power_sign * 15_000, current_a=current_sign * 45))
    figures = await rig.charger.poll()
    assert (figures["discharge_limit_w"], figures["discharge_limit_a"]) == (15_000, 45)


@pytest.mark.parametrize("display", [None, dc.DisplayParameters()])
@virtual
async def test_an_absent_soc_is_unknown_and_not_zero(display):
    rig, vehicle = await before("loop")
    response = await vehicle.ask(changed(loop_request(), display_parameters=display))
    assert response.response_code is ResponseCode.OK
    assert (await rig.charger.poll())["soc_percent"] is None


@virtual
async def test_one_that_brings_an_old_session_id_gets_a_new_session():
    _, vehicle = await before("session")
    vehicle.session_id = b"previous"
    response = await vehicle.ask(SCRIPT["session"])
    assert response.response_code is ResponseCode.OK_NEW_SESSION_ESTABLISHED
    assert response.header.session_id not in (b"previous", bytes(8))


@pytest.mark.parametrize("step", list(SCRIPT)[2:])
@virtual
async def test_a_wrong_session_id_gets_its_code_at_every_step(step):
    _, vehicle = await before(step)
    vehicle.session_id = bytes(8)
    assert (await vehicle.ask(SCRIPT[step])).response_code is ResponseCode.FAILED_UNKNOWN_SESSION


@pytest.mark.parametrize(
    ("wish", "code"),
    [
        ("PAUSE", "FAILED_PAUSE_NOT_ALLOWED"),
        ("SERVICE_RENEGOTIATION", "FAILED_NO_SERVICE_RENEGOTIATION_SUPPORTED"),
    ],
)
@virtual
async def test_one_that_wants_to_come_back_is_told_that_it_cannot(wish, code):
    rig, vehicle = await before("session stop")
    stop = common.SessionStopReq(header=HEADER, charging_session=common.ChargingSession[wish])
    assert (await vehicle.ask(stop)).response_code.name == code
    await assert_ended(rig)


@virtual
async def test_the_log_has_every_byte_and_every_connection():
    rig, vehicle = await before("session")
    await plug_in(rig)
    vehicle.transport.write(b"\x01\xfe\x80")
    await settle()
    vehicle.transport.close()
    await settle()
    story = [
        (f.received, f.decoding["message"] if f.layer is Layer.TCP else f.data) for f in rig.frames
    ]
    assert story == [
        (True, "Connected"),
        (True, vehicle.frame(SCRIPT["protocol"])),
        (False, vehicle.frame(vehicle.responses[0])),
        (False, "Refused"),
        (True, b"\x01\xfe\x80"),
        (True, "Closed"),
    ]


@pytest.mark.parametrize(("current_a", "held_s"), [(0.9, 0.3), (30, 1.4)])
@virtual
async def test_a_session_stop_under_load_waits_for_the_current_too(current_a, held_s):
    rig, vehicle = await before("stop")
    rig.charger.report(400, 30)
    assert await vehicle.ask(SESSION_STOP) is None
    await asyncio.sleep(held_s - 0.01)
    assert await rig.stage() is LinkStage.STOPPING
    rig.charger.report(400, current_a)
    await asyncio.sleep(0.02)
    assert isinstance(vehicle.responses[-1], common.SessionStopRes)
    await assert_ended(rig)


@virtual
async def test_one_that_begins_tls_on_plain_tcp_is_told_apart():
    rig, vehicle = await before("protocol")
    vehicle.transport.write(bytes.fromhex("16 0301 0200 01 0001fc 0303"))  # a ClientHello's start
    await settle()
    await assert_failed(rig, vehicle, "handshake-failed", 'transport = "plain-tcp"')


@virtual
async def test_a_target_in_the_last_pre_charge_request_is_not_followed():
    rig, vehicle = await before("start")
    last = {"ev_processing": Processing.FINISHED, "ev_target_voltage": Rational(0, 450)}
    await vehicle.ask(changed(SCRIPT["pre-charge"], **last))
    assert (await rig.charger.poll())["target_voltage_v"] == 399


def control_modes(response):
    return [
        parameter.value
        for each in response.service_parameter_list
        for parameter in each.parameter
        if parameter.name == "ControlMode"
    ]


@pytest.mark.parametrize(("setting", "modes"), [(True, [2, 1]), (False, [2])])
@virtual
async def test_dynamic_mode_is_offered_first(setting, modes):
    _, vehicle = await before("detail", scheduled_mode=setting)
    assert control_modes(await vehicle.ask(SCRIPT["detail"])) == modes


@virtual
async def test_a_scheduled_discharge_gets_a_schedule_with_nothing_for_charging():
    _, vehicle = await before("schedule", script=SCHEDULED)
    (offer,) = (await vehicle.ask(SCHEDULED["schedule"])).mode.schedule_tuple
    powers_w = [
        float(entry.power)
        for schedule in (offer.charging_schedule, offer.discharging_schedule)
        for entry in schedule.power_schedule.power_schedule_entries
    ]
    assert powers_w == [0, -30_000]


@virtual
async def test_in_scheduled_mode_absent_limits_stay_as_they_were_last_given():
    rig, vehicle = await before("loop", script=SCHEDULED)
    response = await vehicle.ask(scheduled_loop(-40, ev_maximum_discharge_current=Rational(0, 99)))
    assert type(response.mode) is dc.BptScheduledDcClResControlMode
    assert float(response.mode.evse_maximum_charge_current) == 0
    figures = await rig.charger.poll()
    assert (figures["discharge_limit_w"], figures["discharge_limit_a"]) == (90_000, 99)
    assert (figures["target_current_a"], figures["target_voltage_v"]) == (40, 399)


@pytest.mark.parametrize(
    ("charging", "target_a", "words"),
    [(False, 100, "to be charged at 100 A"), (True, -5, "to be discharged at 5 A")],
)
@virtual
async def test_a_target_against_the_flow_is_refused(charging, target_a, words):
    rig, vehicle = await before("loop", script=SCHEDULED, charging=charging)
    assert (await vehicle.ask(scheduled_loop(target_a))).response_code is ResponseCode.FAILED
    await assert_failed(rig, vehicle, "handshake-failed", words)
    assert (await rig.charger.poll())["target_current_a"] is None


@pytest.mark.parametrize(
    ("step", "code", "words"),
    [
        ("selection", "FAILED_SERVICE_SELECTION_INVALID", "offered only dynamic mode"),
        ("schedule", "FAILED", "scheduled_mode = false"),
        ("loop", "FAILED", "scheduled_mode = false"),
    ],
)
@virtual
async def test_scheduled_mode_can_be_turned_off(step, code, words):
    rig, vehicle = await before(step, scheduled_mode=False)
    assert (await vehicle.ask(SCHEDULED[step])).response_code.name == code
    assert words in rig.charger.failure.message


@pytest.mark.parametrize("step", ["parameters", "loop"])
@pytest.mark.parametrize("script", [CHARGING, SCRIPT], ids=["DC", "DC_BPT"])
@virtual
async def test_a_charge_offers_to_source_and_never_to_sink(step, script):
    _, vehicle = await before(step, script=script, charging=True)
    limits = (await vehicle.ask(script[step])).mode
    assert type(limits).__name__ == type(script[step].mode).__name__.replace("Req", "Res")
    assert float(limits.evse_maximum_charge_power) == 30_000
    assert float(limits.evse_maximum_charge_current) == 120
    assert float(getattr(limits, "evse_maximum_discharge_power", ZERO)) == 0
