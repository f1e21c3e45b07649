"""What the vehicle says about its pack."""

from typing import TypedDict

from evcell_drivers.iso15118.exi import Rational
from evcell_drivers.iso15118.messages import dc, schedules
from evcell_simulators.physics.pack import Pack

_ZERO = Rational(0, 0)
_CURRENT_LIMIT = Rational(0, 1000)  # so that the power limit is the one that binds
_DEPARTURE_S = 48 * 3600


class _Limits(TypedDict):
    ev_maximum_charge_power: Rational
    ev_minimum_charge_power: Rational
    ev_maximum_charge_current: Rational
    ev_maximum_voltage: Rational
    ev_minimum_voltage: Rational
    ev_maximum_discharge_power: Rational
    ev_minimum_discharge_power: Rational
    ev_maximum_discharge_current: Rational


class _Energies(TypedDict):
    ev_target_energy_request: Rational
    ev_maximum_energy_request: Rational
    ev_minimum_energy_request: Rational


def charge_parameters(pack: Pack) -> dc.BptDcCpdReqEnergyTransferMode:
    return dc.BptDcCpdReqEnergyTransferMode(
        **_limits(pack), ev_minimum_charge_current=_ZERO, ev_minimum_discharge_current=_ZERO
    )


def needs(pack: Pack) -> schedules.DynamicSeReqControlMode:
    return schedules.DynamicSeReqControlMode(departure_time=_DEPARTURE_S, **_energies(pack))


def loop_limits(pack: Pack) -> dc.BptDynamicDcClReqControlMode:
    return dc.BptDynamicDcClReqControlMode(**_energies(pack), **_limits(pack))


def _limits(pack: Pack) -> _Limits:
    return _Limits(
        ev_maximum_charge_power=Rational.of(pack.regeneration_limit_w),
        ev_minimum_charge_power=_ZERO,
        ev_maximum_charge_current=_CURRENT_LIMIT,
        ev_maximum_voltage=Rational.of(pack.max_v),
        ev_minimum_voltage=Rational.of(pack.min_v),
        ev_maximum_discharge_power=Rational.of(pack.discharge_limit_w),
        ev_minimum_discharge_power=_ZERO,
        ev_maximum_discharge_current=_CURRENT_LIMIT,
    )


def _energies(pack: Pack) -> _Energies:
    """Each is what the pack would have to take in to get there. In this mode it aims at empty."""
    stored_wh = pack.capacity_wh * pack.soc_percent / 100
    to_empty = Rational.of(-stored_wh)
    return _Energies(
        ev_target_energy_request=to_empty,
        ev_maximum_energy_request=Rational.of(pack.capacity_wh - stored_wh),
        ev_minimum_energy_request=to_empty,
    )
