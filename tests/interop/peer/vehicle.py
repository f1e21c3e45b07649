"""The package's vehicle, as the controller of the car in a simulated cell, for one exchange.

It runs in the cell's folder. Its last words are how the exchange ended, and what it announced.
"""

import argparse
import asyncio
import json
import logging
import os
import socket
from ipaddress import IPv6Address

from common import prepare, say
from iso15118.evcc import EVCCHandler
from iso15118.evcc.controller.simulator import SimEVController
from iso15118.evcc.evcc_config import EVCCConfig
from iso15118.shared.messages.enums import ControlMode, ServiceV20
from iso15118.shared.messages.iso15118_20 import common_messages as messages
from iso15118.shared.messages.iso15118_20 import dc
from iso15118.shared.messages.iso15118_20.common_types import DisplayParameters, RationalNumber
from iso15118.shared.notifications import StopNotification

INTERFACE = os.environ["NETWORK_INTERFACE"]
PACE_S = 0.05
CLOSING_MISMATCH_V = 20
TOUCH_SAFE_V = 60
CURRENT_LIMIT_A = 1000  # so that the power limit is the one that binds

rational = RationalNumber.get_rational_repr


class Car:
    """The physical model. A call may switch something, and returns what the car then senses."""

    def __init__(self, path):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(path)
            self._lines = connection.makefile("rw")

    def __call__(self, **switches):
        print(json.dumps({"cue": "car"} | switches), file=self._lines, flush=True)
        return json.loads(self._lines.readline(), object_hook=lambda it: argparse.Namespace(**it))


class Controller(SimEVController):
    """The stock one has no battery. It announces `limit_share` of the pack's power limits.

    In scheduled mode its target current is `target_share` of what that limit allows.
    """

    def __init__(self, config, car, options):
        super().__init__(config)
        self.announced = []  # in the charge loop: the time and the limit
        self._car = car
        self._mode = ControlMode[options.mode.upper()]
        self._limit_share = options.limit_share
        self._target_share = options.target_share

    async def get_evcc_id(self, protocol, iface):
        return await super().get_evcc_id(protocol, INTERFACE)  # by name: `dial` passes its number

    async def get_supported_energy_services(self):
        return [ServiceV20.DC if self._car().charge_mode else ServiceV20.DC_BPT]

    async def select_energy_service_v20(self, services):
        selected = await super().select_energy_service_v20(services)  # with the first set offered
        (selected.parameter_set,) = (
            offered
            for offered in services[0].parameter_sets
            for each in offered.parameters
            if (each.name, each.int_value) == ("ControlMode", self._mode)
        )
        return selected

    async def get_charge_params_v20(self, selected_service):
        car = self._car()
        charge = self._charge_limits(car) | {"ev_min_charge_current": rational(0)}
        if car.charge_mode:
            return dc.DCChargeParameterDiscoveryReqParams(**charge)
        return dc.BPTDCChargeParameterDiscoveryReqParams(
            **charge, **self._discharge_limits(car), ev_min_discharge_current=rational(0)
        )

    async def get_dynamic_se_params(self, selected_energy_service):
        return messages.DynamicScheduleExchangeReqParams(
            departure_time=7200, **self._energies(self._car())
        )

    async def process_dynamic_se_params(self, dynamic_params, pause):
        # The stock one is ready at the toss of a coin, and its positive power means charging.
        power_w = 10_000 if self._car().charge_mode else -10_000
        entry = messages.EVPowerScheduleEntry(duration=3600, power=rational(power_w))
        profile = messages.EVPowerProfile(
            time_anchor=0,
            entry_list=messages.EVPowerScheduleEntryList(entries=[entry]),
            dynamic_profile=messages.DynamicEVPowerProfile(),
        )
        return profile, messages.ChargeProgress.START

    async def process_scheduled_se_params(self, scheduled_params, pause):
        # The stock one tosses that coin too, and copies the charging schedule in either case.
        offer = scheduled_params.schedule_tuples[0]
        schedule = (
            offer.charging_schedule if self._car().charge_mode else offer.discharging_schedule
        )
        entries = [
            messages.EVPowerScheduleEntry(duration=each.duration, power=each.power)
            for each in schedule.power_schedule.schedule_entry_list.entries
        ]
        profile = messages.EVPowerProfile(
            time_anchor=0,
            entry_list=messages.EVPowerScheduleEntryList(entries=entries),
            scheduled_profile=messages.ScheduledEVPowerProfile(
                selected_schedule_tuple_id=offer.schedule_tuple_id,
                power_tolerance_acceptance=messages.PowerToleranceAcceptance.CONFIRMED,
            ),
        )
        return profile, messages.ChargeProgress.START

    async def enable_charging(self, enabled):
        """Pilot state C. Leaving it opens the inlet at once, whatever current still flows."""
        self._car(ready=enabled)

    async def get_present_voltage(self):
        return rational(self._car().pack_v)

    async def get_target_voltage(self):
        return await self.get_present_voltage()

    async def is_precharged(self, present_voltage_evse):
        await asyncio.sleep(PACE_S)
        car = self._car()
        told_v = present_voltage_evse.get_decimal_value()
        if max(abs(told_v - car.pack_v), abs(car.inlet_v - car.pack_v)) <= CLOSING_MISMATCH_V:
            car = self._car(inlet_closed=True)
        return car.inlet_closed

    async def continue_charging(self):
        return True  # it is for the charger to end the test

    async def charge_loop_delay(self):
        return PACE_S

    async def get_dynamic_dc_charge_loop_params(self):
        car = self._car(accepts_charge=True)
        return dc.DynamicDCChargeLoopReqParams(**self._charge_limits(car), **self._energies(car))

    async def get_scheduled_dc_charge_loop_params(self):
        car = self._car(accepts_charge=True)
        return dc.ScheduledDCChargeLoopReqParams(
            ev_target_current=self._target_current(car, car.charge_limit_w),
            ev_target_voltage=rational(car.max_v),
        )

    async def get_bpt_dynamic_dc_charge_loop_params(self):
        car = self._car()
        return dc.BPTDynamicDCChargeLoopReqParams(
            **self._charge_limits(car), **self._announce(car), **self._energies(car)
        )

    async def get_bpt_scheduled_dc_charge_loop_params(self):
        car = self._car()
        return dc.BPTScheduledDCChargeLoopReqParams(
            ev_target_current=self._target_current(car, -car.discharge_limit_w),
            ev_target_voltage=rational(car.min_v),
            **self._announce(car),
        )

    async def get_display_params(self):
        soc_percent = round(self._car().soc_percent)
        return DisplayParameters(present_soc=soc_percent, charging_complete=False)

    async def welding_detection_has_finished(self):
        await asyncio.sleep(PACE_S)
        return self._car().inlet_v < TOUCH_SAFE_V

    def _announce(self, car):
        limits = self._discharge_limits(car)
        self.announced.append((car.time_s, limits["ev_max_discharge_power"].get_decimal_value()))
        return limits

    def _target_current(self, car, limit_w):
        return rational(self._target_share * self._limit_share * limit_w / car.pack_v)

    def _charge_limits(self, car):
        return {
            "ev_max_charge_power": rational(self._limit_share * car.charge_limit_w),
            "ev_min_charge_power": rational(0),
            "ev_max_charge_current": rational(CURRENT_LIMIT_A),
            "ev_max_voltage": rational(car.max_v),
            "ev_min_voltage": rational(car.min_v),
        }

    def _discharge_limits(self, car):
        return {
            "ev_max_discharge_power": rational(self._limit_share * car.discharge_limit_w),
            "ev_min_discharge_power": rational(0),
            "ev_max_discharge_current": rational(CURRENT_LIMIT_A),
        }

    def _energies(self, car):
        stored_wh = car.capacity_wh * car.soc_percent / 100
        room_wh = car.capacity_wh - stored_wh
        return {
            "ev_target_energy_request": rational(room_wh if car.charge_mode else -stored_wh),
            "ev_max_energy_request": rational(room_wh),
            "ev_min_energy_request": rational(-stored_wh),
        }


async def dial(handler, port):
    """One exchange with a charger on loopback, without SDP. Returns the notice of its end."""
    # The package dials only IPv6, and appends `%interface`. Beside an address that is not
    # link-local, the resolver takes that only as a number.
    handler.iface = str(socket.if_nametoindex(INTERFACE))
    await handler.start_comm_session(IPv6Address("::ffff:127.0.0.1"), port, is_tls=False)
    if handler.tcp_client is None:
        raise SystemExit("no charger listens")
    return await handler._rcv_queue.get()


class Notices(asyncio.Queue):
    """The handler's queue. The handler tells nobody how an exchange ended, so this keeps that."""

    def __init__(self):
        super().__init__()
        self.end = asyncio.get_running_loop().create_future()

    def put_nowait(self, item):
        if isinstance(item, StopNotification):
            self.end.set_result(item)
        super().put_nowait(item)


async def discover(handler):
    """One exchange, begun as the package begins it: by SDP. Returns the notice of its end."""
    notices = handler._rcv_queue = Notices()
    running = asyncio.create_task(handler.start())
    await asyncio.wait([notices.end, running], return_when=asyncio.FIRST_COMPLETED)
    return notices.end.result()


async def main(options):
    config = EVCCConfig(
        supportedProtocols=["DIN_SPEC_70121", "ISO_15118_2", "ISO_15118_20_DC"],
        useTls=False,
    )
    config.load_raw_values()
    car = Car(options.cell)
    controller = Controller(config, car, options)
    handler = EVCCHandler(config, INTERFACE, prepare(), controller)
    say(ready=True)
    while not car().invited:  # noqa: ASYNC110 (the model is another process)
        await asyncio.sleep(PACE_S)
    end = await (dial(handler, options.port) if options.port else discover(handler))
    if not end.successful:
        logging.error(end.reason)
    say(successful=end.successful, reason=end.reason, announced=controller.announced)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--cell", required=True, help="the socket file of the simulated cell")
    parser.add_argument("--port", type=int, help="on loopback; without it, SDP")
    parser.add_argument("--mode", choices=["dynamic", "scheduled"], default="dynamic")
    parser.add_argument("--target-share", type=float, default=1)
    parser.add_argument("--limit-share", type=float, default=1)
    asyncio.run(main(parser.parse_args()))
