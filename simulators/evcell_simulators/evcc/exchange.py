"""One exchange, as the vehicle lives it."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

from evcell_drivers.iso15118.exi import Element, Rational
from evcell_drivers.iso15118.messages import common, dc, handshake
from evcell_drivers.iso15118.messages.basic import (
    SESSION_ID_BYTES,
    EvseNotification,
    Header,
    Processing,
    Response,
)
from evcell_simulators.evcc.battery import Battery
from evcell_simulators.evcc.connection import Connection, Dial, ExchangeError
from evcell_simulators.physics.circuit import TOUCH_SAFE_V
from evcell_simulators.physics.world import World

ResponseT = TypeVar("ResponseT", bound=Response)

_PACE_S = 0.1  # between requests outside the charge loop
_TIMEOUT_S = 2.0
_TIMEOUTS_S: dict[type[Response], float] = {dc.DcChargeLoopRes: 0.5, common.ServiceDetailRes: 5.0}
_LONGEST_ONGOING_S = 60.0
_LONGEST_WAIT_S = 5.0  # for the current to fall, and again for the voltage

_CLOSING_MISMATCH_V = 20.0
_NO_CURRENT_A = 1.0
_EMPTY_PERCENT, _FULL_PERCENT = 0.5, 99.95
_REQUESTS_FOR_0_V = 3
_AC_SERVICE = 1

_PROTOCOL = handshake.AppProtocol(
    protocol_namespace=handshake.DC_NAMESPACE,
    version_number_major=1,
    version_number_minor=0,
    schema_id=1,
    priority=1,
)
_CONTROL_MODES = {"scheduled": 1, "dynamic": 2}


class _StopError(Exception):
    """The vehicle has a reason of its own to stop, and does so in good order."""


def _attempts() -> Iterator[int]:
    """The repeats of a request, for as long as a charger may say "Ongoing"."""
    yield from range(round(_LONGEST_ONGOING_S / _PACE_S))
    raise ExchangeError("the charger took too long")


class Exchange:
    def __init__(self, world: World, loop_period_s: float, *, wrong_service: bool) -> None:
        self._world = world
        self._pack = world.car.pack
        self._habits = world.car.vehicle.iso15118
        self._charging = world.car.charge_mode
        self._battery = Battery(self._pack, self._habits, charging=self._charging)
        self._loop_period_s = loop_period_s
        if self._charging:
            self._service = _AC_SERVICE if wrong_service else common.DC_SERVICE
        else:
            self._service = common.DC_SERVICE if wrong_service else common.DC_BPT_SERVICE
        self._connection = Connection(self._habits.segment_bytes)
        self._session_id = bytes(SESSION_ID_BYTES)
        self._has_closed_inlet = False

    async def run(self, dial: Dial) -> None:
        try:
            with suppress(ExchangeError):
                await self._connection.open(dial)
                await self._talk()
        finally:
            self._connection.close()
        await self._open_inlet()  # however the exchange ended

    async def _talk(self) -> None:
        await self._open_session()
        with suppress(_StopError):
            await self._authorize()
            await self._select_service()
            await self._exchange_limits()
            await self._check_cable()
            await self._pre_charge()
            await self._deliver(common.ChargeProgress.START)
            await self._loop()
        if self._has_closed_inlet:
            await self._deliver(common.ChargeProgress.STOP)
            await self._open_inlet()
            await self._detect_welding()
        stop = common.SessionStopReq(
            header=self._header(), charging_session=common.ChargingSession.TERMINATE
        )
        await self._ask(stop, common.SessionStopRes)

    async def _open_session(self) -> None:
        await self._hang_if_silent()
        offer = handshake.SupportedAppProtocolReq(app_protocol=(_PROTOCOL,))
        agreed = await self._connection.ask(offer, handshake.SupportedAppProtocolRes, _TIMEOUT_S)
        if agreed.response_code is handshake.Negotiation.FAILED_NO_NEGOTIATION:
            raise ExchangeError("the charger does not speak ISO 15118-20 DC")
        request = common.SessionSetupReq(header=self._header(), evcc_id="EVCV0000000SIMULATED")
        self._session_id = (await self._ask(request, common.SessionSetupRes)).header.session_id

    async def _authorize(self) -> None:
        await self._pause()
        setup = common.AuthorizationSetupReq(header=self._header())
        await self._ask(setup, common.AuthorizationSetupRes)
        for _ in _attempts():
            await self._pause()
            request = common.AuthorizationReq(
                header=self._header(),
                selected_authorization_service=common.Authorization.EIM,
                mode=common.EimAReqAuthorizationMode(),
            )
            response = await self._ask(request, common.AuthorizationRes)
            if response.evse_processing is Processing.FINISHED:
                return

    async def _select_service(self) -> None:
        await self._pause()
        discovery = common.ServiceDiscoveryReq(
            header=self._header(), supported_service_ids=(self._service,)
        )
        await self._ask(discovery, common.ServiceDiscoveryRes)
        await self._pause()
        detail = common.ServiceDetailReq(header=self._header(), service_id=self._service)
        offered = (await self._ask(detail, common.ServiceDetailRes)).service_parameter_list
        mode = common.Parameter(name="ControlMode", value=_CONTROL_MODES[self._habits.control_mode])
        suitable = [each.parameter_set_id for each in offered if mode in each.parameter]
        if not suitable:
            raise _StopError
        await self._pause()
        selection = common.ServiceSelectionReq(
            header=self._header(),
            selected_energy_transfer_service=common.SelectedService(
                service_id=self._service, parameter_set_id=suitable[0]
            ),
        )
        await self._ask(selection, common.ServiceSelectionRes)

    async def _exchange_limits(self) -> None:
        await self._pause()
        parameters = dc.DcChargeParameterDiscoveryReq(
            header=self._header(), mode=self._battery.charge_parameters()
        )
        await self._ask(parameters, dc.DcChargeParameterDiscoveryRes)
        for _ in _attempts():
            await self._pause()
            request = common.ScheduleExchangeReq(
                header=self._header(), maximum_supporting_points=12, mode=self._battery.needs()
            )
            response = await self._ask(request, common.ScheduleExchangeRes)
            if response.evse_processing is Processing.FINISHED:
                return

    async def _check_cable(self) -> None:
        with self._world.change():
            self._world.circuit.vehicle_ready = True
        for _ in _attempts():
            await self._pause()
            request = dc.DcCableCheckReq(header=self._header())
            response = await self._ask(request, dc.DcCableCheckRes)
            if response.evse_processing is Processing.FINISHED:
                return

    async def _pre_charge(self) -> None:
        circuit = self._world.circuit
        for attempt in _attempts():
            await self._pause()
            unmeasured = self._habits.first_asks_for_0_v and attempt < _REQUESTS_FOR_0_V
            await self._ask_for_voltage(
                Processing.ONGOING, 0 if unmeasured else self._pack.voltage_v
            )
            # It trusts its own measurement, not the charger's word.
            with self._world.change():
                if abs(circuit.vehicle_side_v - self._pack.voltage_v) <= _CLOSING_MISMATCH_V:
                    circuit.inlet_closed = self._has_closed_inlet = True
                    break
        if self._habits.finishes_pre_charge:
            await self._ask_for_voltage(Processing.FINISHED, self._pack.voltage_v)

    async def _ask_for_voltage(self, processing: Processing, voltage_v: float) -> None:
        voltage = Rational.of(voltage_v)
        request = dc.DcPreChargeReq(
            header=self._header(),
            ev_processing=processing,
            ev_present_voltage=voltage,
            ev_target_voltage=voltage,
        )
        await self._ask(request, dc.DcPreChargeRes)

    async def _deliver(self, progress: common.ChargeProgress) -> None:
        starts = progress is common.ChargeProgress.START
        request = common.PowerDeliveryReq(
            header=self._header(),
            ev_processing=Processing.FINISHED,
            charge_progress=progress,
            ev_power_profile=self._battery.profile() if starts else None,  # some chargers insist
            bpt_channel_selection=None if self._charging else common.Channel.DISCHARGE,
        )
        await self._ask(request, common.PowerDeliveryRes)

    async def _loop(self) -> None:
        with self._world.change():
            self._world.circuit.accepts_charge = self._charging
        while True:
            soc_percent = self._pack.soc_percent / self._pack.full_soc
            # Some chargers insist on the second field too.
            display = dc.DisplayParameters(present_soc=round(soc_percent), charging_complete=False)
            request = dc.DcChargeLoopReq(
                header=self._header(),
                display_parameters=display if self._habits.sends_soc else None,
                meter_info_requested=False,
                ev_present_voltage=Rational.of(self._pack.voltage_v),
                mode=self._battery.loop_limits(),
            )
            status = (await self._ask(request, dc.DcChargeLoopRes)).evse_status
            told_to_stop = status and status.evse_notification is EvseNotification.TERMINATE
            done = soc_percent >= _FULL_PERCENT if self._charging else soc_percent <= _EMPTY_PERCENT
            if told_to_stop or done:
                return
            await self._pause(self._loop_period_s)

    async def _open_inlet(self) -> None:
        world, circuit = self._world, self._world.circuit
        world.advance()
        force_at_s = world.now_s + _LONGEST_WAIT_S
        while abs(circuit.current_a) >= _NO_CURRENT_A and world.now_s < force_at_s:
            await self._sleep(_PACE_S)
        with world.change():
            circuit.inlet_closed = circuit.vehicle_ready = False

    async def _detect_welding(self) -> None:
        give_up_at_s = self._world.now_s + _LONGEST_WAIT_S
        while self._world.now_s < give_up_at_s:
            await self._sleep(_PACE_S)
            if await self._ask_inlet_voltage_v(Processing.ONGOING) < TOUCH_SAFE_V:
                break
        await self._ask_inlet_voltage_v(Processing.FINISHED)

    async def _ask_inlet_voltage_v(self, processing: Processing) -> float:
        request = dc.DcWeldingDetectionReq(header=self._header(), ev_processing=processing)
        return float((await self._ask(request, dc.DcWeldingDetectionRes)).evse_present_voltage)

    def _header(self) -> Header:
        return Header(session_id=self._session_id, time_stamp=int(self._world.now_s))

    async def _ask(self, request: Element, kind: type[ResponseT]) -> ResponseT:
        await self._hang_if_silent()
        timeout_s = min(_TIMEOUTS_S.get(kind, _TIMEOUT_S), self._habits.patience_s)
        response = await self._connection.ask(request, kind, timeout_s)
        if response.response_code.failed:
            raise ExchangeError(f"the charger said {response.response_code.name}")
        return response

    async def _hang_if_silent(self) -> None:
        if "vehicle-silent" in self._world.faults:
            await asyncio.Event().wait()

    async def _pause(self, duration_s: float = _PACE_S) -> None:
        """Wait for the next request's turn. This is where the vehicle may decide to stop."""
        await self._sleep(duration_s)
        if "vehicle-stops" in self._world.faults or not self._world.car.port_awake:
            raise _StopError

    async def _sleep(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)
        self._world.advance()
