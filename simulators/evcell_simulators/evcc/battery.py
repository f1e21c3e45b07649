"""What the vehicle says about its pack, in the form that its habits and its errand call for."""

from typing import TypedDict

from evcell_drivers.iso15118.exi import Rational
from evcell_drivers.iso15118.messages import dc, schedules
from evcell_simulators.physics.pack import Pack
from evcell_simulators.vehicle import Habits

_ZERO = Rational(0, 0)
_CURRENT_LIMIT_A = 1000  # so that the power limit is the one that binds
_DEPARTURE_S = 48 * 3600


class _ChargeLimits(TypedDict):
    ev_maximum_charge_power: Rational
    ev_minimum_charge_power: Rational
    ev_maximum_charge_current: Rational
    ev_maximum_voltage: Rational
    ev_minimum_voltage: Rational


class _DischargeLimits(TypedDict):
    ev_maximum_discharge_power: Rational
    ev_minimum_discharge_power: Rational
    ev_maximum_discharge_current: Rational


class _Energies(TypedDict):
    ev_target_energy_request: Rational
    ev_maximum_energy_request: Rational
    ev_minimum_energy_request: Rational


class Battery:
    def __init__(self, pack: Pack, habits: Habits, *, charging: bool) -> None:
        self._pack = pack
        self._habits = habits
        self._charging = charging

    def charge_parameters(self) -> dc.DcCpdReqEnergyTransferMode:
        charge = self._charge_limits()
        if self._charging:
            return dc.DcCpdReqEnergyTransferMode(**charge, ev_minimum_charge_current=_ZERO)
        return dc.BptDcCpdReqEnergyTransferMode(
            **charge,
            **self._discharge_limits(),
            ev_minimum_charge_current=_ZERO,
            ev_minimum_discharge_current=_ZERO,
        )

    def needs(self) -> schedules.DynamicSeReqControlMode | schedules.ScheduledSeReqControlMode:
        if self._habits.control_mode == "scheduled":
            return schedules.ScheduledSeReqControlMode()
        return schedules.DynamicSeReqControlMode(departure_time=_DEPARTURE_S, **self._energies())

    def profile(self) -> schedules.EvPowerProfile:
        pack = self._pack
        power_w = pack.regeneration_limit_w if self._charging else -pack.discharge_limit_w
        entry = schedules.PowerScheduleEntry(duration=_DEPARTURE_S, power=Rational.of(power_w))
        mode = (
            schedules.ScheduledEvpptControlMode(selected_schedule_tuple_id=1)
            if self._habits.control_mode == "scheduled"
            else schedules.DynamicEvpptControlMode()
        )
        return schedules.EvPowerProfile(time_anchor=0, mode=mode, ev_power_profile_entries=(entry,))

    def loop_limits(self) -> dc.DynamicDcClReqControlMode | dc.ScheduledDcClReqControlMode:
        if self._habits.control_mode == "scheduled":
            return self._targets()
        energies, charge = self._energies(), self._charge_limits()
        if self._charging:
            return dc.DynamicDcClReqControlMode(**energies, **charge)
        return dc.BptDynamicDcClReqControlMode(**energies, **charge, **self._discharge_limits())

    def _targets(self) -> dc.ScheduledDcClReqControlMode:
        """It asks for all that the pack can take or give."""
        pack = self._pack
        if self._charging:
            return dc.ScheduledDcClReqControlMode(
                ev_target_current=Rational.of(pack.regeneration_limit_w / pack.voltage_v),
                ev_target_voltage=Rational.of(pack.max_v),
            )
        return dc.BptScheduledDcClReqControlMode(
            ev_target_current=Rational.of(-pack.discharge_limit_w / pack.voltage_v),
            ev_target_voltage=Rational.of(pack.min_v),
            **self._discharge_limits(),
        )

    def _charge_limits(self) -> _ChargeLimits:
        return _ChargeLimits(
            ev_maximum_charge_power=Rational.of(self._pack.regeneration_limit_w),
            ev_minimum_charge_power=_ZERO,
            ev_maximum_charge_current=Rational.of(_CURRENT_LIMIT_A),
            ev_maximum_voltage=Rational.of(self._pack.max_v),
            ev_minimum_voltage=Rational.of(self._pack.min_v),
        )

    def _discharge_limits(self) -> _DischargeLimits:
        sign = -1 if self._habits.discharge_limit_sign == "negative" else 1
        return _DischargeLimits(
            ev_maximum_discharge_power=Rational.of(sign * self._pack.discharge_limit_w),
            ev_minimum_discharge_power=_ZERO,
            ev_maximum_discharge_current=Rational.of(sign * _CURRENT_LIMIT_A),
        )

    def _energies(self) -> _Energies:
        """Each is what the pack would have to take in to get there."""
        stored_wh = self._pack.capacity_wh * self._pack.soc_percent / 100
        to_empty, to_full = Rational.of(-stored_wh), Rational.of(self._pack.capacity_wh - stored_wh)
        return _Energies(
            ev_target_energy_request=to_full if self._charging else to_empty,
            ev_maximum_energy_request=to_full,
            ev_minimum_energy_request=to_empty,
        )
