"""The charger, against a scripted vehicle and a recorded one."""

import asyncio
import math

import pytest

from evcell_drivers.inputs import InputError, validate
from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.driver import Iso15118Settings
from evcell_drivers.iso15118.messages import common, dc, handshake
from evcell_drivers.iso15118.messages.basic import (
    EvseNotification,
    Processing,
    ResponseCode,
)
from evcell_drivers.roles import CONTRACTS, LinkStage, Role, VehicleLink
from iso15118 import script, vectors
from iso15118.rig import OFFER, SETTINGS, Rig, virtual
from iso15118.script import (
    DIN,
    HEADER,
    SCRIPT,
    SESSION_STOP,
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


@virtual
async def test_the_recorded_vehicle_completes_an_exchange():
    recorded = vectors.load(vectors.EXCHANGE)
    rig = await Rig().open()
    vehicle = await plug_in(rig)
    stages = []
    for asked, answered in zip(recorded[::2], recorded[1::2], strict=True):
        request, theirs = asked.schema.decode(asked.exi), answered.schema.decode(answered.exi)
        if isinstance(request, common.ServiceSelectionReq):
            request = selection(6, 1)  # the recorded charger numbered its dynamic set 3
        if isinstance(theirs, dc.DcCableCheckRes) and theirs.evse_processing is Processing.FINISHED:
            rig.charger.pass_cable_check()
        ours = await vehicle.ask(request)
        assert (type(ours), ours.response_code) == (type(theirs), theirs.response_code)
        assert getattr(ours, "evse_processing", None) == getattr(theirs, "evse_processing", None)
        stages.append(await rig.stage())
    assert list(dict.fromkeys(stages)) == list(LinkStage)[LinkStage.SETUP : LinkStage.FAILED]
    assert rig.news == 7  # those six, and WAITING
    assert await rig.charger.poll() == {
        "stage": LinkStage.ENDED,
        "soc_percent": 71,
        "voltage_v": 400,
        "target_voltage_v": 20_000,
        "min_voltage_v": 300,
        "max_voltage_v": 420,
        "discharge_limit_w": 20_000,
        "discharge_limit_a": 50,
        "charge_limit_w": 50_000,
        "charge_limit_a": 125,
        "limit_is_live": 1,
        "charging_complete": 0,
        "target_current_a": None,
        "charge_target_v": None,
    }


@virtual
async def test_it_fulfils_the_role():
    charger = Rig().charger
    assert isinstance(charger, VehicleLink)
    unknown = dict.fromkeys(CONTRACTS[Role.VEHICLE_LINK].optional)
    assert await charger.poll() == {"stage": LinkStage.CLOSED, **unknown}
    assert charger.quantities == ("stage", *unknown)


@pytest.mark.parametrize("key", ["host", "port", "transport"])
def test_nothing_about_the_socket_is_guessed(key):
    with pytest.raises(InputError, match=f"{key}: is required"):
        validate(Iso15118Settings, {name: SETTINGS[name] for name in SETTINGS if name != key})


def test_slac_needs_the_modems_interface():
    with pytest.raises(InputError, match="slac: needs interface"):
        validate(Iso15118Settings, SETTINGS | {"slac": {}})


@virtual
async def test_figures_follow_the_vehicle_and_last_until_the_link_reopens():
    rig, vehicle = await before("loop")
    first = await rig.charger.poll()
    assert (first["stage"], first["soc_percent"]) == (LinkStage.PRE_CHARGE, None)
    assert (first["discharge_limit_w"], first["discharge_limit_a"]) == (90_000, 250)
    assert (first["voltage_v"], first["target_voltage_v"]) == (398, 399)

    await vehicle.ask(loop_request(soc_percent=0))
    await vehicle.ask(changed(loop_request(power_w=12_447, current_a=-40), display_parameters=None))
    await rig.charger.make_safe()
    last = await rig.charger.poll()
    assert (last["stage"], last["soc_percent"], last["voltage_v"]) == (LinkStage.CLOSED, 0, 395.5)
    assert (last["discharge_limit_w"], last["discharge_limit_a"]) == (12_447, 40)

    rig.charger.open_link(OFFER)
    assert set((await rig.charger.poll()).values()) == {LinkStage.WAITING, None}


@pytest.mark.parametrize(("setting", "sign"), [("positive", 1), ("negative", -1)])
@pytest.mark.parametrize("step", ["parameters", "loop"])
@virtual
async def test_it_offers_to_sink_and_never_to_source(step, setting, sign):
    _, vehicle = await before(step, discharge_limit_sign=setting)
    limits = (await vehicle.ask(SCRIPT[step])).mode
    assert float(limits.evse_maximum_charge_power) == float(limits.evse_maximum_charge_current) == 0
    assert float(limits.evse_maximum_discharge_power) == sign * 30_000
    assert float(limits.evse_maximum_discharge_current) == sign * 120
    assert float(limits.evse_maximum_voltage) == 750


@virtual
async def test_responses_carry_the_last_finite_report_with_discharge_negative():
    rig, vehicle = await before("loop")
    rig.charger.report(396.2, 31.5)
    rig.charger.report(math.nan, math.inf)
    response = await vehicle.ask(loop_request())
    assert float(response.evse_present_voltage) == 396.2
    assert float(response.evse_present_current) == -31.5


@virtual
async def test_the_protocol_is_picked_from_among_others():
    _, vehicle = await before("protocol")
    response = await vehicle.ask(protocols(DIN, (handshake.DC_NAMESPACE, 1, 3)))
    assert response.response_code.name == "OK_SUCCESSFUL_NEGOTIATION_WITH_MINOR_DEVIATION"
    assert response.schema_id == 12


@virtual
async def test_pre_charge_is_refused_until_the_cable_check_has_passed():
    rig, vehicle = await before("cable check")
    assert (await vehicle.ask(SCRIPT["cable check"])).evse_processing is Processing.ONGOING
    response = await vehicle.ask(SCRIPT["pre-charge"])
    assert response.response_code is ResponseCode.FAILED_SEQUENCE_ERROR
    await assert_failed(rig, vehicle, "protocol-error", "DcPreChargeReq out of order")
    assert (await rig.charger.poll())["target_voltage_v"] is None


@pytest.mark.parametrize(("current_a", "held_s"), [(0.9, 0.3), (30, 1.4)])
@virtual
async def test_the_answer_to_a_stop_waits_for_the_current_but_not_for_ever(current_a, held_s):
    rig, vehicle = await before("stop")
    rig.charger.report(400, 30)
    assert await vehicle.ask(SCRIPT["stop"]) is None
    assert await rig.stage() is LinkStage.STOPPING
    await asyncio.sleep(held_s - 0.01)
    assert isinstance(vehicle.responses[-1], dc.DcChargeLoopRes)
    rig.charger.report(400, current_a)
    await asyncio.sleep(0.02)
    assert isinstance(vehicle.responses[-1], common.PowerDeliveryRes)


@pytest.mark.parametrize("step", [s for s in list(SCRIPT)[2:] if s not in ("detail", "selection")])
@virtual
async def test_the_vehicle_may_end_the_session_at_any_step(step):
    rig, vehicle = await before(step)
    assert (await vehicle.ask(SESSION_STOP)).response_code is ResponseCode.OK
    vehicle.transport.close()
    await asyncio.sleep(100)
    await assert_ended(rig)


@pytest.mark.parametrize("step", list(SCRIPT)[: list(SCRIPT).index("loop")])
@virtual
async def test_a_stop_before_the_loop_refuses_the_next_request(step):
    rig, vehicle = await before(step)
    rig.charger.request_stop()
    assert (await vehicle.ask(SCRIPT[step])).response_code.name.startswith("FAILED")
    assert vehicle.closed
    await assert_ended(rig)


@pytest.mark.parametrize("manner", ["falls silent", "hangs up", "carries on"])
@virtual
async def test_a_stop_that_we_asked_for_is_no_failure(manner):
    rig, vehicle = await before("stop")
    rig.charger.request_stop()
    response = await vehicle.ask(loop_request())
    assert response.evse_status.evse_notification is EvseNotification.TERMINATE
    if manner == "hangs up":
        vehicle.transport.close()
    for _ in range(155):
        await asyncio.sleep(0.4)
        if manner == "carries on":
            await vehicle.ask(loop_request())
    await assert_ended(rig)


@virtual
async def test_a_vehicle_that_never_comes_is_given_up_on():
    rig = await Rig().open()
    await asyncio.sleep(70.01)
    assert (await rig.stage(), rig.charger.failure.code) == (LinkStage.FAILED, "vehicle-absent")
    assert (await plug_in(rig)).closed


@virtual
async def test_waiting_ends_on_request():
    rig = await Rig().open()
    await asyncio.sleep(69)
    assert await rig.stage() is LinkStage.WAITING
    rig.charger.request_stop()
    await assert_ended(rig)
    assert (await plug_in(rig)).closed


@pytest.mark.parametrize(
    ("step", "settings", "limit_s", "words"),
    [
        ("protocol", {}, 20, "set-up"),
        ("schedule", {}, 20, "set-up"),
        ("pre-charge", {}, 40, "cable check"),
        ("start", {}, 10, "pre-charge"),
        ("loop", {}, 60, "start of power delivery"),
        ("stop", {}, 0.5, "0.5 s in the charge loop"),
        ("stop", {"charge_loop_timeout_s": 3}, 3, "3 s in the charge loop"),
        ("welding", {}, 60, "stop"),
    ],
)
@virtual
async def test_silence_fails_at_its_limit(step, settings, limit_s, words):
    rig, vehicle = await before(step, **settings)
    await asyncio.sleep(limit_s - 0.05)
    vehicle.transport.write(b"\x01")  # part of a frame buys no time
    assert rig.charger.failure is None
    await asyncio.sleep(0.06)
    await assert_failed(rig, vehicle, "vehicle-silent", words)


@virtual
async def test_repeating_a_request_does_not_stretch_its_phase():
    rig, vehicle = await before("start")
    for _ in range(11):
        await asyncio.sleep(1)
        await vehicle.ask(SCRIPT["pre-charge"])
    await assert_failed(rig, vehicle, "vehicle-silent", "pre-charge was not over within 10 s")


CHARGE_ONLY = dc.DcCpdReqEnergyTransferMode(
    **script.CHARGE_LIMITS, ev_minimum_charge_current=script.ZERO
)


@pytest.mark.parametrize(
    ("step", "fields", "answer", "words"),
    [
        ("protocol", vars(protocols(DIN)), "FAILED_NO_NEGOTIATION", "70121:2012:MsgDef' 2.0"),
        (
            "authorization",
            {"selected_authorization_service": common.Authorization.PNC},
            "FAILED",
            "Plug & Charge",
        ),
        ("discovery", {"supported_service_ids": (1, 2)}, "FAILED", "offered AC, DC,"),
        ("detail", {"service_id": 2}, "FAILED_SERVICE_ID_INVALID", "asked for DC,"),
        ("selection", vars(selection(2, 1)), "FAILED_SERVICE_SELECTION_INVALID", "selected DC,"),
        ("selection", vars(selection(6, 7)), "FAILED_SERVICE_SELECTION_INVALID", "set 7"),
        ("parameters", {"mode": CHARGE_ONLY}, "FAILED_WRONG_CHARGE_PARAMETER", "charging only"),
    ],
)
@virtual
async def test_a_vehicle_that_cannot_discharge_fails_the_handshake(step, fields, answer, words):
    rig, vehicle = await before(step)
    assert (await vehicle.ask(changed(SCRIPT[step], **fields))).response_code.name == answer
    await assert_failed(rig, vehicle, "handshake-failed", words)


@virtual
async def test_a_loop_request_without_discharge_limits_is_refused():
    rig, vehicle = await before("stop")
    charging = dc.DynamicDcClReqControlMode(**script.ENERGIES, **script.CHARGE_LIMITS)
    assert (await vehicle.ask(changed(loop_request(), mode=charging))).response_code.failed
    await assert_failed(rig, vehicle, "protocol-error", "sent DynamicDcClReqControlMode")


@pytest.mark.parametrize("step", [*list(SCRIPT)[1 : list(SCRIPT).index("loop")], "welding"])
@virtual
async def test_a_request_out_of_order_gets_its_own_kind_of_refusal(step):
    rig, vehicle = await before("stop")
    response = await vehicle.ask(SCRIPT[step])
    assert type(response).__name__ == type(SCRIPT[step]).__name__.replace("Req", "Res")
    assert response.response_code is ResponseCode.FAILED_SEQUENCE_ERROR
    await assert_failed(rig, vehicle, "protocol-error", "out of order")


@virtual
async def test_a_wrong_session_id_is_refused():
    rig, vehicle = await before("stop")
    vehicle.session_id = b"stranger"
    response = await vehicle.ask(loop_request())
    assert response.response_code is ResponseCode.FAILED_UNKNOWN_SESSION
    await assert_failed(rig, vehicle, "protocol-error", b"stranger".hex())


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"GET / HTTP/1.1", "not a V2GTP frame"),
        (bytes.fromhex("01fe 8004 00000002 8034"), "cut short"),
        (v2gtp.frame(common.SessionStopRes(header=HEADER, response_code=ResponseCode.OK)), "order"),
    ],
)
@virtual
async def test_what_is_no_request_fails_the_exchange(data, words):
    rig, vehicle = await before("stop")
    vehicle.transport.write(data)
    await settle()
    await assert_failed(rig, vehicle, "protocol-error", words)


@virtual
async def test_a_failure_is_kept_until_the_link_reopens():
    rig, vehicle = await before("stop")
    vehicle.transport.abort()
    await settle()
    await assert_failed(rig, vehicle, "vehicle-disconnected", "charge loop")
    await rig.charger.make_safe()
    assert (await rig.stage(), rig.charger.failure.code) == (0, "vehicle-disconnected")
    rig.charger.open_link(OFFER)
    assert rig.charger.failure is None


@virtual
async def test_a_second_connection_is_turned_away_and_harms_nothing():
    rig, vehicle = await before("stop")
    news = rig.news
    assert (await plug_in(rig)).closed
    assert (await vehicle.ask(loop_request())).response_code is ResponseCode.OK
    assert (await rig.stage(), rig.news) == (LinkStage.TRANSFER, news)


@virtual
async def test_nothing_of_an_old_exchange_reaches_the_next():
    rig, old = await before("stop")
    rig.charger.request_stop()
    rig.charger.open_link(OFFER)
    new = await plug_in(rig)
    await asyncio.sleep(1)
    assert old.closed
    for request in list(SCRIPT.values())[: list(SCRIPT).index("pre-charge")]:
        response = await new.ask(request)
    assert response.response_code is ResponseCode.OK
    assert response.evse_processing is Processing.ONGOING
