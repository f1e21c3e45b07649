"""Finding signals in a user's DBC file, and checking that their units suit a quantity."""

from pathlib import Path
from typing import TYPE_CHECKING

from evcell_drivers.inputs import InputError, read_text, unknown
from evcell_drivers.links.lean_import import without_asammdf

if TYPE_CHECKING:
    from cantools.database.can import Database, Message, Signal

_MAX_DBC_BYTES = 32 << 20

# How DBC files spell the unit that ends each quantity's name.
_SPELLINGS = {
    "w": {"w", "watt", "watts"},
    "v": {"v", "volt", "volts", "vdc"},
    "a": {"a", "amp", "amps", "ampere"},
    "mps": {"m/s", "mps"},
    "c": {"c", "°c", "degc", "celsius"},
    "percent": {"%", "percent", "pct"},
}
_FOREIGN_UNITS = {"kw", "mw", "hp", "mv", "kv", "ma", "ka", "wh", "kwh", "ah"}
_FOREIGN_UNITS |= {"km/h", "kph", "kmh", "kmph", "mph", "rpm", "f", "°f", "degf", "k"}
_KNOWN_UNITS = _FOREIGN_UNITS.union(*_SPELLINGS.values())


def load_dbc(path: Path) -> "Database":
    with without_asammdf():
        import cantools.database  # late, since it takes a third of a second

    database = cantools.database.Database(strict=False)  # real files have overlapping signals
    try:
        database.add_dbc_string(read_text(path, max_bytes=_MAX_DBC_BYTES, or_cp1252=True))
    except InputError as error:
        raise InputError(f"dbc: {error}") from None
    except Exception as error:  # the parser lets errors of many kinds through
        raise InputError(f"dbc: {path}: not a valid DBC file: {str(error)[:200]}") from None
    return database


def find_signal(database: "Database", name: str, key: str) -> tuple["Message", "Signal"]:
    """Look up `Message.Signal`, which the user gave under `key`."""
    message_name, dot, signal_name = name.partition(".")
    if not dot:
        raise InputError(f"{key}: write it as Message.Signal, not {name!r}")
    messages = {message.name: message for message in database.messages}
    if message_name not in messages:
        raise InputError(f"{key}: {unknown('message', message_name, messages)}")
    signals = {signal.name: signal for signal in messages[message_name].signals}
    if signal_name not in signals:
        raise InputError(f"{key}: {unknown('signal', signal_name, signals)}")
    return messages[message_name], signals[signal_name]


def unit_contradicts(signal: "Signal", quantity: str) -> bool:
    """Only a unit that we know can contradict: many files leave it blank or make one up."""
    unit = (signal.unit or "").lower().replace(" ", "")
    spellings = _SPELLINGS.get(quantity.rpartition("_")[2])
    return spellings is not None and unit in _KNOWN_UNITS and unit not in spellings
