"""Legal frames that are built to cost the decoder as much as a frame can."""

import itertools
from bisect import bisect_right

from evcell_drivers.iso15118 import v2gtp
from evcell_drivers.iso15118.exi import Rational
from evcell_drivers.iso15118.messages import common, schedules
from evcell_drivers.iso15118.messages.basic import Processing, ResponseCode
from iso15118.script import HEADER, SCRIPT, changed

OPENING = {"header": HEADER, "response_code": ResponseCode.OK}
COMMON = 0x8002


def short_numbers():
    """Each takes the fewest bits, and none comes again soon enough for a cache to help."""
    return itertools.cycle(itertools.starmap(Rational, itertools.product(range(99), range(128))))


def largest(build, most):
    """The frame of `build(count)`, for the highest count that fits."""

    def size(count):
        return len(common.SCHEMA.encode(build(count)))

    return v2gtp.frame(build(bisect_right(range(1, most + 1), v2gtp.MAX_PAYLOAD_BYTES, key=size)))


def power_profile():
    """The most entries, with every field at its longest."""
    powers = (Rational(0, -32768 + step) for step in itertools.count())
    entries = tuple(
        schedules.PowerScheduleEntry(
            duration=2**32 - 1, power=next(powers), power_l2=next(powers), power_l3=next(powers)
        )
        for _ in range(2048)
    )
    profile = schedules.EvPowerProfile(
        time_anchor=0, mode=schedules.DynamicEvpptControlMode(), ev_power_profile_entries=entries
    )
    return v2gtp.frame(changed(SCRIPT["stop"], ev_power_profile=profile))


def energy_offer():
    """The request with the most numbers."""
    numbers = short_numbers()
    entries = tuple(
        schedules.EvPowerScheduleEntry(duration=1, power=next(numbers)) for _ in range(1024)
    )
    rules = (
        schedules.EvPriceRule(energy_fee=fee, power_range_start=next(numbers)) for fee in numbers
    )
    stacks = tuple(
        schedules.EvPriceRuleStack(duration=1, ev_price_rule=tuple(itertools.islice(rules, 8)))
        for _ in range(1024)
    )

    def build(count):
        offer = schedules.EvEnergyOffer(
            ev_power_schedule=schedules.EvPowerSchedule(
                time_anchor=0, ev_power_schedule_entries=entries
            ),
            ev_absolute_price_schedule=schedules.EvAbsolutePriceSchedule(
                time_anchor=0,
                currency="EUR",
                price_algorithm="",
                ev_price_rule_stacks=stacks[:count],
            ),
        )
        mode = schedules.ScheduledSeReqControlMode(ev_energy_offer=offer)
        return changed(SCRIPT["schedule"], mode=mode)

    return largest(build, len(stacks))


def six_schedules():
    """The message with the most elements. It is a response, but a vehicle could send it."""
    numbers = short_numbers()
    prices = schedules.PriceLevelSchedule(
        time_anchor=0,
        price_schedule_id=1,
        number_of_price_levels=1,
        price_level_schedule_entries=(schedules.PriceLevelScheduleEntry(duration=1, price_level=1),)
        * 1024,
    )
    entries = tuple(
        schedules.PowerScheduleEntry(duration=1, power=next(numbers)) for _ in range(1024)
    )

    def build(count):
        longer = tuple(changed(entry, power_l2=next(numbers)) for entry in entries[:count])
        powers = schedules.PowerSchedule(
            time_anchor=0, power_schedule_entries=longer + entries[count:]
        )
        schedule = schedules.ChargingSchedule(power_schedule=powers, prices=prices)
        both = schedules.ScheduleTuple(
            schedule_tuple_id=1, charging_schedule=schedule, discharging_schedule=schedule
        )
        mode = schedules.ScheduledSeResControlMode(schedule_tuple=(both,) * 3)
        return common.ScheduleExchangeRes(**OPENING, evse_processing=Processing.FINISHED, mode=mode)

    return largest(build, len(entries))


def service_details(text):
    """The message with the most strings: 2048 of `text`."""
    parameters = (common.Parameter(name=text, value=text),) * 32
    sets = (common.ParameterSet(parameter_set_id=1, parameter=parameters),) * 32
    return common.ServiceDetailRes(**OPENING, service_id=6, service_parameter_list=sets)


def characters():
    return largest(lambda count: service_details("a" * count), 80)


def string_references():
    """Half of those strings fill the table, and then the other half refer to the first."""
    payload = common.SCHEMA.encode(service_details("~"))
    literal, first_of_any_field = "00000011" + "01111110", "00000001" + "0" * 10
    *pieces, end = f"{int.from_bytes(payload):b}".split(literal)
    strings = [literal] * 1024 + [first_of_any_field] * 1024
    bits = "".join(piece + string for piece, string in zip(pieces, strings, strict=True)) + end
    return v2gtp.wrap(COMMON, int(bits, 2).to_bytes(len(bits) // 8))


def padding():
    payload = common.SCHEMA.encode(SCRIPT["session"])
    return v2gtp.wrap(COMMON, payload.ljust(v2gtp.MAX_PAYLOAD_BYTES, b"\0"))


COSTLY = (power_profile, energy_offer, six_schedules, characters, string_references, padding)
