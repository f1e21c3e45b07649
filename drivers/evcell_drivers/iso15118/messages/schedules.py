"""The schedules and prices in ScheduleExchange and PowerDelivery.

Dynamic mode needs few of them, but a peer may send any.
"""

from enum import Enum, auto
from typing import Annotated

from evcell_drivers.iso15118.exi import ATTRIBUTE, Element, ListOf, Rational, Repeated, Text
from evcell_drivers.iso15118.messages.basic import (
    Description,
    Identifier,
    Name,
    NumericId,
    Percent,
    UnsignedByte,
    UnsignedInt,
    UnsignedLong,
    UnsignedShort,
)

Currency = Annotated[str, Text(3)]
Language = Annotated[str, Text(3)]


class PowerScheduleEntry(Element):
    duration: UnsignedInt
    power: Rational
    power_l2: Rational | None = None
    power_l3: Rational | None = None


# What the vehicle asks for and offers


class EvPowerScheduleEntry(Element):
    duration: UnsignedInt
    power: Rational


class EvPowerSchedule(Element):
    time_anchor: UnsignedLong
    ev_power_schedule_entries: Annotated[tuple[EvPowerScheduleEntry, ...], ListOf(1024)]


class EvPriceRule(Element):
    energy_fee: Rational
    power_range_start: Rational


class EvPriceRuleStack(Element):
    duration: UnsignedInt
    ev_price_rule: Annotated[tuple[EvPriceRule, ...], Repeated(8)]


class EvAbsolutePriceSchedule(Element):
    time_anchor: UnsignedLong
    currency: Currency
    price_algorithm: Identifier
    ev_price_rule_stacks: Annotated[tuple[EvPriceRuleStack, ...], ListOf(1024)]


class EvEnergyOffer(Element):
    ev_power_schedule: EvPowerSchedule
    ev_absolute_price_schedule: EvAbsolutePriceSchedule


class DynamicSeReqControlMode(Element):
    departure_time: UnsignedInt
    minimum_soc: Percent | None = None
    target_soc: Percent | None = None
    ev_target_energy_request: Rational
    ev_maximum_energy_request: Rational
    ev_minimum_energy_request: Rational
    ev_maximum_v2x_energy_request: Rational | None = None
    ev_minimum_v2x_energy_request: Rational | None = None


class ScheduledSeReqControlMode(Element):
    departure_time: UnsignedInt | None = None
    ev_target_energy_request: Rational | None = None
    ev_maximum_energy_request: Rational | None = None
    ev_minimum_energy_request: Rational | None = None
    ev_energy_offer: EvEnergyOffer | None = None


# The charger's prices


class PriceSchedule(Element):
    id: Annotated[Identifier, ATTRIBUTE] | None = None
    time_anchor: UnsignedLong
    price_schedule_id: NumericId
    price_schedule_description: Description | None = None


class PriceLevelScheduleEntry(Element):
    duration: UnsignedInt
    price_level: UnsignedByte


class PriceLevelSchedule(PriceSchedule):
    number_of_price_levels: UnsignedByte
    price_level_schedule_entries: Annotated[tuple[PriceLevelScheduleEntry, ...], ListOf(1024)]


class TaxRule(Element):
    tax_rule_id: NumericId
    tax_rule_name: Name | None = None
    tax_rate: Rational
    tax_included_in_price: bool | None = None
    applies_to_energy_fee: bool
    applies_to_parking_fee: bool
    applies_to_overstay_fee: bool
    applies_minimum_maximum_cost: bool


class PriceRule(Element):
    energy_fee: Rational
    parking_fee: Rational | None = None
    parking_fee_period: UnsignedInt | None = None
    carbon_dioxide_emission: UnsignedShort | None = None
    renewable_generation_percentage: UnsignedByte | None = None
    power_range_start: Rational


class PriceRuleStack(Element):
    duration: UnsignedInt
    price_rule: Annotated[tuple[PriceRule, ...], Repeated(8)]


class OverstayRule(Element):
    overstay_rule_description: Description | None = None
    start_time: UnsignedInt
    overstay_fee: Rational
    overstay_fee_period: UnsignedInt


class OverstayRuleList(Element):
    overstay_time_threshold: UnsignedInt | None = None
    overstay_power_threshold: Rational | None = None
    overstay_rule: Annotated[tuple[OverstayRule, ...], Repeated(5)]


class AdditionalService(Element):
    service_name: Name
    service_fee: Rational


class AbsolutePriceSchedule(PriceSchedule):
    currency: Currency
    language: Language
    price_algorithm: Identifier
    minimum_cost: Rational | None = None
    maximum_cost: Rational | None = None
    tax_rules: Annotated[tuple[TaxRule, ...], ListOf(10)] | None = None
    price_rule_stacks: Annotated[tuple[PriceRuleStack, ...], ListOf(1024)]
    overstay_rules: OverstayRuleList | None = None
    additional_selected_services: Annotated[tuple[AdditionalService, ...], ListOf(5)] | None = None


# The charger's schedules


class PowerSchedule(Element):
    time_anchor: UnsignedLong
    available_energy: Rational | None = None
    power_tolerance: Rational | None = None
    power_schedule_entries: Annotated[tuple[PowerScheduleEntry, ...], ListOf(1024)]


class ChargingSchedule(Element):
    power_schedule: PowerSchedule
    prices: AbsolutePriceSchedule | PriceLevelSchedule | None = None


class ScheduleTuple(Element):
    schedule_tuple_id: NumericId
    charging_schedule: ChargingSchedule
    discharging_schedule: ChargingSchedule | None = None


class DynamicSeResControlMode(Element):
    departure_time: UnsignedInt | None = None
    minimum_soc: Percent | None = None
    target_soc: Percent | None = None
    prices: AbsolutePriceSchedule | PriceLevelSchedule | None = None


class ScheduledSeResControlMode(Element):
    schedule_tuple: Annotated[tuple[ScheduleTuple, ...], Repeated(3)]


# The profile that the vehicle settles on


class PowerToleranceAcceptance(Enum):
    POWER_TOLERANCE_NOT_CONFIRMED = auto()
    POWER_TOLERANCE_CONFIRMED = auto()


class DynamicEvpptControlMode(Element):
    pass


class ScheduledEvpptControlMode(Element):
    selected_schedule_tuple_id: NumericId
    power_tolerance_acceptance: PowerToleranceAcceptance | None = None


class EvPowerProfile(Element):
    time_anchor: UnsignedLong
    mode: DynamicEvpptControlMode | ScheduledEvpptControlMode
    ev_power_profile_entries: Annotated[tuple[PowerScheduleEntry, ...], ListOf(2048)]
