"""The charger's services, limits and schedule, in the form that each request calls for.

Nothing is offered against the flow of the terms, so no vehicle can take a discharge for a charge.
"""

from typing import TypedDict

from evcell_drivers.iso15118.exi import Rational
from evcell_drivers.iso15118.messages import common, dc, schedules
from evcell_drivers.iso15118.terms import ParameterSetId, Terms
from evcell_drivers.roles import Flow

_ZERO = Rational(0, 0)
_CONTROL_MODES = {ParameterSetId.SCHEDULED: 1, ParameterSetId.DYNAMIC: common.DYNAMIC_CONTROL_MODE}
_SCHEDULE_LASTS_S = 7 * 86_400  # so that no test needs a new one

LoopLimits = dc.DynamicDcClResControlMode | dc.ScheduledDcClResControlMode


class _ChargeLimits(TypedDict):
    evse_maximum_charge_power: Rational
    evse_minimum_charge_power: Rational
    evse_maximum_charge_current: Rational
    evse_maximum_voltage: Rational


class _DischargeLimits(TypedDict):
    evse_maximum_discharge_power: Rational
    evse_minimum_discharge_power: Rational
    evse_maximum_discharge_current: Rational
    evse_minimum_voltage: Rational


class Offer:
    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        ratings = terms.offer
        charging = int(terms.flow is Flow.CHARGE)
        sign = 0 if charging else -1 if terms.discharge_limit_sign == "negative" else 1
        self._charge = charge = _ChargeLimits(
            evse_maximum_charge_power=Rational.of(charging * ratings.power_w),
            evse_minimum_charge_power=_ZERO,
            evse_maximum_charge_current=Rational.of(charging * ratings.current_a),
            evse_maximum_voltage=Rational.of(ratings.voltage_v),
        )
        self._discharge = discharge = _DischargeLimits(
            evse_maximum_discharge_power=Rational.of(sign * ratings.power_w),
            evse_minimum_discharge_power=_ZERO,
            evse_maximum_discharge_current=Rational.of(sign * ratings.current_a),
            evse_minimum_voltage=_ZERO,
        )
        self._loop_limits: dict[type, LoopLimits] = {
            dc.DynamicDcClReqControlMode: dc.DynamicDcClResControlMode(**charge),
            dc.ScheduledDcClReqControlMode: dc.ScheduledDcClResControlMode(**charge),
            dc.BptDynamicDcClReqControlMode: dc.BptDynamicDcClResControlMode(**charge, **discharge),
            dc.BptScheduledDcClReqControlMode: dc.BptScheduledDcClResControlMode(
                **charge, **discharge
            ),
        }

    def services(self) -> tuple[common.Service, ...]:
        return tuple(
            common.Service(service_id=service, free_service=True)
            for service in self._terms.services
        )

    def parameter_sets(self, service_id: int) -> tuple[common.ParameterSet, ...]:
        return tuple(_parameter_set(service_id, each) for each in self._terms.parameter_sets)

    def limits(self, request: dc.DcChargeParameterDiscoveryReq) -> dc.DcCpdResEnergyTransferMode:
        if not isinstance(request.mode, dc.BptDcCpdReqEnergyTransferMode):
            return dc.DcCpdResEnergyTransferMode(
                **self._charge, evse_minimum_charge_current=_ZERO, evse_minimum_voltage=_ZERO
            )
        return dc.BptDcCpdResEnergyTransferMode(
            **self._charge,
            **self._discharge,
            evse_minimum_charge_current=_ZERO,
            evse_minimum_discharge_current=_ZERO,
        )

    def loop_limits(self, request: dc.DcChargeLoopReq) -> LoopLimits:
        return self._loop_limits[type(request.mode)]

    def schedule(
        self, request: common.ScheduleExchangeReq, time_stamp: int
    ) -> schedules.DynamicSeResControlMode | schedules.ScheduledSeResControlMode:
        if isinstance(request.mode, schedules.DynamicSeReqControlMode):
            return schedules.DynamicSeResControlMode()
        power_w, charging = self._terms.offer.power_w, self._terms.flow is Flow.CHARGE
        only = schedules.ScheduleTuple(
            schedule_tuple_id=1,
            charging_schedule=_flat_schedule(power_w if charging else 0, time_stamp, 1),
            discharging_schedule=None if charging else _flat_schedule(-power_w, time_stamp, 2),
        )
        return schedules.ScheduledSeResControlMode(schedule_tuple=(only,))


def _parameter_set(service_id: int, set_id: ParameterSetId) -> common.ParameterSet:
    values = {
        "Connector": 2,  # extended, as in CCS
        "ControlMode": _CONTROL_MODES[set_id],
        "MobilityNeedsMode": 1,  # given by the vehicle
        "Pricing": 0,  # none
    }
    if service_id == common.DC_BPT_SERVICE:
        values["BPTChannel"] = 1  # one channel for both directions
        values["GeneratorMode"] = 1  # grid following
    parameters = tuple(common.Parameter(name=name, value=value) for name, value in values.items())
    return common.ParameterSet(parameter_set_id=set_id.value, parameter=parameters)


def _flat_schedule(power_w: float, time_stamp: int, price_id: int) -> schedules.ChargingSchedule:
    power = schedules.PowerScheduleEntry(duration=_SCHEDULE_LASTS_S, power=Rational.of(power_w))
    price = schedules.PriceLevelScheduleEntry(duration=_SCHEDULE_LASTS_S, price_level=0)
    return schedules.ChargingSchedule(
        power_schedule=schedules.PowerSchedule(
            time_anchor=time_stamp, power_schedule_entries=(power,)
        ),
        # The schema lets it be left out, but some vehicles do not.
        prices=schedules.PriceLevelSchedule(
            time_anchor=time_stamp,
            price_schedule_id=price_id,
            number_of_price_levels=1,
            price_level_schedule_entries=(price,),
        ),
    )
