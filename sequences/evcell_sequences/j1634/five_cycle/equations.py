"""The five-cycle equations of 40 CFR 600.114-12, written for consumption."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from evcell_drivers.inputs import Model

Weight = Annotated[float, Field(ge=0, le=100)]
Divisor = Annotated[float, Field(ge=0.01, le=1000)]


class Coefficients(Model):
    """The numerator is that of §B.3.4. The rest are second-hand, so a user may replace them."""

    numerator: Divisor = 0.92

    start_bag_mi: Weight = 3.6
    start_share: Weight = 0.33
    start_room: Weight = 0.76
    start_cold: Weight = 0.24
    city_trip_mi: Divisor = 4.1
    highway_trip_mi: Divisor = 60

    cooling_ftp2: Weight = 0.39
    cooling_ftp3: Weight = 0.61
    cooling_share: Weight = 0.133
    city_cooling: Weight = 1.083
    highway_cooling: Weight = 0.377

    city_room: Weight = 0.82
    city_ftp2: Weight = 0.48
    city_ftp3: Weight = 0.41
    city_us06: Weight = 0.11
    city_cold: Weight = 0.18
    city_cold2: Weight = 0.5
    city_cold3: Weight = 0.5

    highway_running: Weight = 1.007
    highway_us06: Weight = 0.79
    highway_hfeds: Weight = 0.21


def five_cycle_wh_per_mi(bag: Mapping[str, float], k: Coefficients) -> tuple[float, float]:
    """City and highway consumption, from each bag's. All are DC, or all are AC."""
    room_start_wh = k.start_bag_mi * (bag["FTP1"] - bag["FTP3"])
    cold_start_wh = k.start_bag_mi * (bag["COLD1"] - bag["COLD3"])
    start_wh = k.start_share * (k.start_room * room_start_wh + k.start_cold * cold_start_wh)
    uncooled = k.cooling_ftp2 * bag["FTP2"] + k.cooling_ftp3 * bag["FTP3"]
    cooling = k.cooling_share * (bag["SC03"] - uncooled)

    room = k.city_ftp2 * bag["FTP2"] + k.city_ftp3 * bag["FTP3"] + k.city_us06 * bag["US06_CITY"]
    cold = k.city_cold2 * bag["COLD2"] + k.city_cold3 * bag["COLD3"]
    city = (
        start_wh / k.city_trip_mi
        + k.city_room * room
        + k.city_cold * cold
        + k.city_cooling * cooling
    )

    running = k.highway_us06 * bag["US06_HIGHWAY"] + k.highway_hfeds * bag["HFEDS"]
    highway = (
        start_wh / k.highway_trip_mi + k.highway_running * running + k.highway_cooling * cooling
    )
    return city / k.numerator, highway / k.numerator
