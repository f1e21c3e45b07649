"""The file of logins: a line `NAME:HASH` for each operator, with an Argon2 hash."""

import os
import secrets
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from argon2 import PasswordHasher, extract_parameters
from argon2.exceptions import InvalidHashError, VerificationError

from evcell_drivers.inputs import InputError, quoted, read_text

MAX_NAME_CHARS = 100
MIN_PASSWORD_CHARS = 8
MAX_PASSWORD_CHARS = 1000

# One lane, so that checking a password takes at most one core from the daemon.
_HASHER = PasswordHasher(parallelism=1)


def checked_name(name: str) -> str:
    name = " ".join(name.split())
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable()):
        raise InputError(f"{quoted(name)}: a name has 1 to {MAX_NAME_CHARS} printable characters")
    return name


def read(path: Path) -> dict[str, str]:
    """The hashes, by name. An error never quotes the file."""
    hashes = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.strip():
            name, _, hashed = line.strip().rpartition(":")
            try:
                extract_parameters(hashed)
                name = checked_name(name)
            except (InvalidHashError, InputError):
                raise InputError(f"{path}: line {number} is not NAME:HASH") from None
            if name in hashes:
                raise InputError(f"{path}: line {number} repeats a name")
            hashes[name] = hashed
    return hashes


def write(path: Path, hashes: dict[str, str]) -> None:
    """In one step. Root usually does this, so the daemon's group keeps its leave to read."""
    path = Path(os.path.realpath(path))
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
            draft = Path(folder) / path.name
            with draft.open("w", encoding="utf-8") as file:
                file.writelines(f"{name}:{hashed}\n" for name, hashed in hashes.items())
                file.flush()
                os.fsync(file.fileno())
            draft.chmod(0o640)
            if path.exists():
                shutil.copymode(path, draft)
            model = (path if path.exists() else path.parent).stat()
            with suppress(PermissionError):
                os.chown(draft, model.st_uid if os.geteuid() == 0 else -1, model.st_gid)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def hash_of(password: str) -> str:
    if not MIN_PASSWORD_CHARS <= len(password) <= MAX_PASSWORD_CHARS:
        raise InputError(f"a password has {MIN_PASSWORD_CHARS} to {MAX_PASSWORD_CHARS} characters")
    return _HASHER.hash(password)


def matches(hashed: str | None, password: str) -> bool:
    """An unknown name takes as long as a known one."""
    decoy = _decoy()
    try:
        return _HASHER.verify(hashed or decoy, password) and hashed is not None
    except (VerificationError, InvalidHashError, UnicodeError):
        return False


@cache
def _decoy() -> str:
    return _HASHER.hash(secrets.token_hex())
