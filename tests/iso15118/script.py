"""A vehicle that says only what a test tells it to, and the requests of a tidy exchange."""

import asyncio

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.exi import Rational
from evcell_drivers.iso15118.messages import common, dc, handshake, schedules
from evcell_drivers.iso15118.messages.basic import Header, Processing, Request
from evcell_drivers.roles import LinkStage
from iso15118.rig import Rig

HEADER = Header(session_id=bytes(8), time_stamp=0)
ZERO = Rational(0, 0)
ENERGIES = {f"ev_{kind}_energy_request": ZERO for kind in ("target", "maximum", "minimum")}
CHARGE_LIMITS = {
    "ev_maximum_charge_power": ZERO,
    "ev_minimum_charge_power": ZERO,
    "ev_maximum_charge_current": ZERO,
    "ev_maximum_voltage": Rational(0, 450),
    "ev_minimum_voltage": Rational(1, 31),
}


def changed(message, **fields):
    return type(message)(**vars(message) | fields)


def protocols(*offers):
    return handshake.SupportedAppProtocolReq(
        app_protocol=tuple(
            handshake.AppProtocol(
                protocol_namespace=namespace,
                version_number_major=major,
                version_number_minor=minor,
                schema_id=10 + place,
                priority=place,
            )
            for place, (namespace, major, minor) in enumerate(offers, 1)
        )
    )


def discharge_limits(power_w, current_a):
    return CHARGE_LIMITS | {
        "ev_maximum_discharge_power": Rational.of(power_w),
        "ev_minimum_discharge_power": ZERO,
        "ev_maximum_discharge_current": Rational.of(current_a),
    }


def selection(service_id, parameter_set_id):
    selected = common.SelectedService(service_id=service_id, parameter_set_id=parameter_set_id)
    return common.ServiceSelectionReq(header=HEADER, selected_energy_transfer_service=selected)


def delivery(progress):
    return common.PowerDeliveryReq(
        header=HEADER, ev_processing=Processing.FINISHED, charge_progress=progress
    )


def loop_request(soc_percent=50, power_w=20_000, current_a=60):
    return dc.DcChargeLoopReq(
        header=HEADER,
        display_parameters=dc.DisplayParameters(present_soc=soc_percent),
        meter_info_requested=False,
        ev_present_voltage=Rational(-1, 3955),
        mode=dc.BptDynamicDcClReqControlMode(**ENERGIES, **discharge_limits(power_w, current_a)),
    )


DC_20, DIN = ("urn:iso:std:iso:15118:-20:DC", 1, 0), ("urn:din:70121:2012:MsgDef", 2, 0)
SESSION_STOP = common.SessionStopReq(
    header=HEADER, charging_session=common.ChargingSession.TERMINATE
)
SCRIPT = {
    "protocol": protocols(DC_20),
    "session": common.SessionSetupReq(header=HEADER, evcc_id="SCRIPTED"),
    "authorization setup": common.AuthorizationSetupReq(header=HEADER),
    "authorization": common.AuthorizationReq(
        header=HEADER,
        selected_authorization_service=common.Authorization.EIM,
        mode=common.EimAReqAuthorizationMode(),
    ),
    "discovery": common.ServiceDiscoveryReq(header=HEADER),
    "detail": common.ServiceDetailReq(header=HEADER, service_id=6),
    "selection": selection(6, 1),
    "parameters": dc.DcChargeParameterDiscoveryReq(
        header=HEADER,
        mode=dc.BptDcCpdReqEnergyTransferMode(
            **discharge_limits(-90_000, -250),
            ev_minimum_charge_current=ZERO,
            ev_minimum_discharge_current=ZERO,
        ),
    ),
    "schedule": common.ScheduleExchangeReq(
        header=HEADER,
        maximum_supporting_points=12,
        mode=schedules.DynamicSeReqControlMode(departure_time=0, **ENERGIES),
    ),
    "cable check": dc.DcCableCheckReq(header=HEADER),
    "pre-charge": dc.DcPreChargeReq(
        header=HEADER,
        ev_processing=Processing.ONGOING,
        ev_present_voltage=Rational(0, 398),
        ev_target_voltage=Rational(0, 399),
    ),
    "start": delivery(common.ChargeProgress.START),
    "loop": loop_request(),
    "stop": delivery(common.ChargeProgress.STOP),
    "welding": dc.DcWeldingDetectionReq(header=HEADER, ev_processing=Processing.FINISHED),
    "session stop": SESSION_STOP,
}


class Vehicle(asyncio.Protocol):
    """Sends what it is told to, under the session id that it was given."""

    def __init__(self):
        self.responses = []
        self.closed = False
        self.session_id = bytes(8)
        self._stream = v2gtp.MessageStream()

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        for response in self._stream.feed(data):
            self.responses.append(response)
            if isinstance(response, common.SessionSetupRes):
                self.session_id = response.header.session_id

    def connection_lost(self, exc):
        self.closed = True

    def frame(self, request):
        if isinstance(request, Request):
            request = changed(request, header=changed(request.header, session_id=self.session_id))
        return v2gtp.frame(request)

    async def ask(self, request):
        """The response, or None unless it comes at once."""
        before = len(self.responses)
        self.transport.write(self.frame(request))
        await settle()
        return self.responses[-1] if len(self.responses) > before else None


async def settle():
    await asyncio.sleep(0.001)


async def plug_in(rig):
    _, vehicle = await rig.bench.dial(Vehicle)
    await settle()
    return vehicle


async def before(step, *, script=SCRIPT, charging=False, **settings):
    """A charger and a vehicle that have followed the script up to, but not including, `step`."""
    rig = await Rig(**settings).open(charging=charging)
    vehicle = await plug_in(rig)
    for name, request in script.items():
        if name == step:
            return rig, vehicle
        if name == "cable check":
            rig.charger.pass_cable_check()
        assert (await vehicle.ask(request)).response_code.name.startswith("OK")
    raise AssertionError(f"the script has no step {step!r}")


async def assert_failed(rig, vehicle, code, words):
    assert await rig.stage() is LinkStage.FAILED
    assert rig.charger.failure.code == code
    assert words in rig.charger.failure.message
    assert vehicle.closed


async def assert_ended(rig):
    assert (await rig.stage(), rig.charger.failure) == (LinkStage.ENDED, None)
