"""Values as a report words them."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from evcell import history

NOTHING = "\N{EN DASH}"


def plain(value: object) -> Any:
    """As JSON values. Text loses any claim to be markup, and what could reorder or hide a line."""
    match value:
        case None | bool() | int():
            return value
        case float():
            return value if math.isfinite(value) else str(value)
        case Mapping():
            return {plain(str(key)): plain(each) for key, each in value.items()}
        case list() | tuple():
            return [plain(each) for each in value]
        case _:
            return "".join(c if c.isprintable() else " " for c in str(value))


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def unit_of(key: str) -> str:
    return "UTC" if re.search(r"(^|[._])utc$", key) else history.unit_of(key)


def say(value: Any, digits: int | None = None, unit: str = "") -> str:
    match value:
        case None | "":
            return NOTHING
        case bool():
            return "yes" if value else "no"
        case int() | float() if digits is not None:
            return f"{value:z,.{digits}f}"
        case int() | float():
            return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:z,.6g}"
        case Mapping():
            return "; ".join(f"{key}: {say(each)}" for key, each in value.items()) or "none"
        case list() | tuple():
            return ", ".join(map(say, value)) or "none"
        case _:
            return say_utc(value) if unit == "UTC" else str(value)


def say_utc(timestamp: str) -> str:
    try:
        moment = datetime.fromisoformat(timestamp)
    except ValueError:
        return timestamp
    return f"{moment.astimezone(UTC) if moment.tzinfo else moment:%Y-%m-%d %H:%M:%S}"


def say_clock(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    minutes, second = divmod(abs(int(seconds)), 60)
    return f"{'-' * (seconds <= -1)}{minutes // 60}:{minutes % 60:02}:{second:02}"
