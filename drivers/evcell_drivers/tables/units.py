"""The units that tables come in, and how people spell them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Values = TypeVar("Values", float, NDArray[np.float64])


@dataclass(frozen=True)
class Unit:
    symbol: str
    quantity: str
    size: float  # in the quantity's first unit
    zero: float = 0.0  # what it reads where that unit reads 0

    def convert(self, values: Values, to: "Unit") -> Values:
        if (self.size, self.zero) == (to.size, to.zero):
            return values
        return (values - self.zero) * self.size / to.size + to.zero


_MI, _LB = 1609.344, 0.45359237
_MPH, _KMH, _LBF = _MI / 3600, 1 / 3.6, _LB * 9.80665
_ZEROS = {"°F": 32.0, "K": 273.15}

# By quantity and symbol: the size, and other spellings as `_plain` leaves them.
_TABLE: dict[str, dict[str, tuple[float, str]]] = {
    "time": {
        "s": (1, "sec secs second seconds sek"),
        "ms": (1e-3, "msec millisecond milliseconds"),
        "µs": (1e-6, "us usec microseconds"),
        "ns": (1e-9, "nanoseconds"),
        "min": (60, "mins minute minutes"),
        "h": (3600, "hr hrs hour hours"),
        "d": (86_400, "day days"),
        "weeks": (7 * 86_400, "week wk"),
        "months": (365.25 / 12 * 86_400, "month"),
        "years": (365.25 * 86_400, "year yr yrs y"),
        # These say how to read a clock time.
        "h:mm:ss": (1, "hh:mm:ss"),
        "mm:ss": (1, "m:ss min:s min:sec"),
        "h:mm": (1, "hh:mm"),
    },
    "distance": {
        "m": (1, "meter meters metre metres"),
        "km": (1000, "kms kilometer kilometers kilometre kilometres"),
        "mi": (_MI, "mile miles"),
        "ft": (0.3048, "feet"),
    },
    "speed": {
        "m/s": (1, "mps ms m/sec ms-1 meters/second"),
        "km/h": (_KMH, "kmh kph kmph km/hr kmh-1 kilometers/hour"),
        "mph": (_MPH, "mi/h mi/hr miles/h miles/hr miles/hour"),
    },
    "voltage": {"V": (1, "volt volts vdc vac vrms"), "mV": (1e-3, ""), "kV": (1e3, "")},
    "current": {
        "A": (1, "amp amps ampere amperes adc aac arms"),
        "mA": (1e-3, ""),
        "kA": (1e3, ""),
    },
    "power": {"W": (1, "watt watts"), "kW": (1e3, "kilowatts"), "MW": (1e6, ""), "mW": (1e-3, "")},
    "energy": {
        "Wh": (1, "whr whrs watthours"),
        "kWh": (1e3, "kwhr kwhrs kilowatthours"),
        "MWh": (1e6, ""),
        "mWh": (1e-3, ""),
        "J": (1 / 3600, "joule joules"),
        "kJ": (1 / 3.6, ""),
        "MJ": (1000 / 3.6, ""),
    },
    "charge": {"Ah": (1, "ahr ahrs amphours"), "mAh": (1e-3, "")},
    "consumption": {
        "Wh/km": (1, ""),
        "Wh/mi": (1000 / _MI, "wh/mile"),
        "kWh/km": (1000, ""),
        "kWh/mi": (1e6 / _MI, "kwh/mile"),
        "kWh/100 km": (10, ""),
        "kWh/100 mi": (1e4 / _MI, ""),
    },
    "temperature": {
        "°C": (1, "c degc celsius"),
        "°F": (5 / 9, "f degf fahrenheit"),
        "K": (1, "kelvin"),
    },
    "share": {"1": (1, "fraction"), "%": (0.01, "percent pct")},
    "mass": {"kg": (1, ""), "lb": (_LB, "lbs lbm pounds")},
    "force": {"N": (1, "newton newtons"), "kN": (1e3, ""), "lbf": (_LBF, "lb lbs")},
    "force by speed": {
        "N/(m/s)": (1, "n/mps"),
        "N/(km/h)": (1 / _KMH, "n/kmh n/kph"),
        "lbf/mph": (_LBF / _MPH, "lb/mph"),
    },
    "force by speed squared": {
        "N/(m/s)²": (1, "n/mps2"),
        "N/(km/h)²": (1 / _KMH**2, "n/kmh2 n/kph2"),
        "lbf/mph²": (_LBF / _MPH**2, "lb/mph2"),
    },
    "resistance": {"Ω": (1, "ohm ohms"), "mΩ": (1e-3, "mohm"), "kΩ": (1e3, "kohm")},
    "rotation": {"rpm": (1, "1/min")},
    "frequency": {"Hz": (1, "")},
    "pressure": {"Pa": (1, ""), "kPa": (1e3, ""), "bar": (1e5, "")},
}


def _plain(spelling: str) -> str:
    text = unicodedata.normalize("NFKC", spelling.replace("º", "°")).casefold()
    return re.sub(r"[\s_.,*^·()\[\]]|-(?!1)", "", re.sub(r"[\s_]per[\s_]", "/", text))


def _by_spelling() -> dict[str, list[Unit]]:
    found: dict[str, list[Unit]] = {}
    for quantity, units in _TABLE.items():
        for symbol, (size, others) in units.items():
            for spelling in (_plain(symbol), *others.split()):
                unit = Unit(symbol, quantity, size, _ZEROS.get(symbol, 0))
                found.setdefault(spelling, []).append(unit)
    return found


_BY_SPELLING = _by_spelling()


@lru_cache(1024)
def unit_spelled(spelling: str, quantity: str | None = None) -> Unit | None:
    """`quantity` tells apart what is spelled alike: `ms` after a speed is no millisecond."""
    units = _BY_SPELLING.get(_plain(spelling), [])
    fitting = [unit for unit in units if unit.quantity == quantity] or units
    # Letter case counts only between mega and milli.
    alike = (unit for unit in fitting if unit.symbol[0] == spelling.strip()[0])
    return next(alike, fitting[0] if fitting else None)


def known_unit(symbol: str) -> Unit:
    """For a unit that our own code names."""
    unit = unit_spelled(symbol)
    if unit is None:
        raise ValueError(f"{symbol!r} is not in the table of units")
    return unit


def symbols_of(quantity: str) -> list[str]:
    return list(_TABLE[quantity])
