"""Reading and validating what users write: TOML files, DBC text, parameters and commands."""

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

MAX_FILE_BYTES = 1 << 20
_MAX_PROBLEMS_SHOWN = 8
_MAX_QUOTED_CHARS = 60


class InputError(Exception):
    """Something that a user gave is wrong. The message names the place and the cause."""

    def __init__(self, message: str, fields: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.fields = dict(fields or {})  # the cause by key, for a form to show beside each


class Model(BaseModel):
    """Base of all user input: immutable, finite, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        # Ahead of pydantic's own check, so that a typing slip gets a suggestion.
        if isinstance(data, Mapping) and cls.model_config.get("extra") == "forbid":
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(unknown("key", str(key), cls.model_fields))
        return data

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans_as_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and annotation not in (bool, bool | None):
            raise ValueError("true and false are not values for this key")
        return value


ModelT = TypeVar("ModelT", bound=BaseModel)


def validate(model: type[ModelT], data: object, where: str = "", *, under: str = "") -> ModelT:
    """Build `model` from `data`, found in the file `where` below the dotted key `under`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = [_describe(problem, under) for problem in error.errors()]
        message = "; ".join(problems[:_MAX_PROBLEMS_SHOWN])
        fields = _causes_by_key(model, data, error)
        raise InputError(f"{where}: {message}" if where else message, fields) from None


def _causes_by_key(model: type[BaseModel], data: object, error: ValidationError) -> dict[str, str]:
    keys, causes = model.model_fields, dict[str, str]()
    given = data if isinstance(data, Mapping) else ()
    stranger = next((str(key) for key in given if key not in keys), None)
    for problem in error.errors():
        cause = _cause(problem)
        if problem["loc"]:
            causes.setdefault(str(problem["loc"][0]), cause)
        elif stranger is not None:
            causes[stranger[:_MAX_QUOTED_CHARS]] = cause
        else:
            causes |= blame(cause, keys)
    return causes


def blame(cause: str, keys: Iterable[str]) -> dict[str, str]:
    """Lay a cause at the key that heads it, as in `key: cause`, or else at each that it names."""
    named = [key for key in keys if re.search(rf"\b{re.escape(key)}\b", cause)]
    head, _, rest = cause.partition(": ")
    return {head: rest} if head in named else dict.fromkeys(named, cause)


def _describe(problem: Mapping[str, Any], under: str) -> str:
    key = ".".join(str(part) for part in (under, *problem["loc"]) if part != "")
    return f"{key}: {_cause(problem)}" if key else _cause(problem)


def _cause(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "missing":
        return "is required"
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    return f"{problem['msg'].removeprefix('Input ')}, not {quoted(problem['input'])}"


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= _MAX_QUOTED_CHARS else text[:_MAX_QUOTED_CHARS] + "…"


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and offer the nearest name or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name[:_MAX_QUOTED_CHARS].lower(), names, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"known: {', '.join(names) or 'none'}"
    return f"unknown {kind} {quoted(name)} ({hint})"


def read_text(
    path: Path, *, max_bytes: int = MAX_FILE_BYTES, legacy_encoding: str | None = None
) -> str:
    """Read UTF-8, or UTF-16 with its byte-order mark, whatever the line ends.

    `legacy_encoding` is for formats that have a customary code page.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes >> 20} MiB")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        if legacy_encoding is None or utf16:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
        text = raw.decode(legacy_encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    return _read_table(path, "TOML", tomllib.loads)


def read_json(path: Path) -> dict[str, Any]:
    return _read_table(path, "JSON", json.loads)


def _read_table(path: Path, language: str, parse: Callable[[str], Any]) -> dict[str, Any]:
    try:
        table = parse(read_text(path))
    except ValueError as error:
        raise InputError(f"{path}: not valid {language}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: a value is nested too deeply") from None
    if not isinstance(table, dict):
        raise InputError(f"{path}: should hold keys and their values")
    return table
