"""What an operator does to a folder of certificates. No key or certificate is ever lost by it."""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from evcell_drivers.inputs import InputError, quoted
from evcell_drivers.iso15118.tls import issuing
from evcell_drivers.iso15118.tls.certificates import Key, date_fault, key_type, rootless, words
from evcell_drivers.iso15118.tls.folder import (
    MAX_VEHICLE_ROOTS,
    Folder,
    files_in,
    read_authorities,
    read_chain,
)
from evcell_drivers.iso15118.tls.issuing import Authority
from evcell_drivers.iso15118.tls.pem import read_bytes, read_key

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")  # fit for a file, and for a common name
_MAX_LAB_BYTES = 64  # X.509's limit on an organization's name


def new_authority(lab: str, kind: str, now: datetime) -> Authority:
    if not (lab.isprintable() and 0 < len(lab.encode()) <= _MAX_LAB_BYTES):
        raise InputError(f"{quoted(lab)}: a lab's name has 1 to {_MAX_LAB_BYTES} bytes of text")
    return Authority.new(lab, kind, now)


def authority_in(folder: Folder, now: datetime) -> Authority:
    root = folder.read_root()
    if not os.path.lexists(folder.root_key):
        raise InputError(
            f"{folder.root_key}: No such file: name the folder that has it with --root"
        )
    key = read_key(folder.root_key)
    if key.public_key() != root.public_key():
        raise InputError(f"{folder.root_key}: is not the key of {folder.root.name}")
    if fault := date_fault(root, now):
        raise InputError(f"{folder.root}: {fault}")
    return Authority(root, key)


class Keeper:
    """Each method returns the certificate files that it wrote, and raises InputError."""

    def __init__(self, folder: Folder, now: datetime) -> None:
        self._folder, self._now = folder, now

    def fill(self, authority: Authority, name: str, days: int, *, keep_key: bool) -> list[Path]:
        """All that a charger needs. The folder with the root's key gets a first vehicle's too."""
        folder, root = self._folder, _pem(authority.root)
        files = {folder.root: root, folder.vehicle_roots / "lab.pem": root}
        files |= self._issue(authority, folder.charger, _checked(name), issuing.CHARGER, days)
        if keep_key:
            files[folder.root_key] = _key_pem(authority.key)
            files |= self._issue(
                authority, self._vehicle("vehicle"), "vehicle", issuing.VEHICLE, days
            )
        return self._create(files)

    def add_vehicle(self, authority: Authority, name: str, days: int) -> list[Path]:
        self._folder.read_root()  # a mistyped folder should not be made
        self._require_trust_in(authority)
        return self._create(
            self._issue(authority, self._vehicle(name), name, issuing.VEHICLE, days)
        )

    def renew(self, authority: Authority, vehicle: str | None, days: int) -> list[Path]:
        """The key stays, so a charger at work sees one file change, in one step."""
        path = self._folder.charger if vehicle is None else self._vehicle(vehicle)
        key = read_key(key_path := path.with_suffix(".key"))
        old = read_chain(path, key, key_path, authority.root)[0]
        if vehicle is not None:
            self._require_trust_in(authority)
        purpose = issuing.CHARGER if vehicle is None else issuing.VEHICLE
        new = authority.issue(old.subject, key, purpose, self._now, days)
        kept = self._folder.path / "replaced" / f"{path.stem}-{_short_fingerprint(old)}.pem"
        self._write(kept, read_bytes(path), replace=True)
        self._write(path, _pem(new), replace=True)
        return [path]

    def trust(self, source: Path) -> list[Path]:
        """A root is stored once, so that deleting its file shuts out all that is under it."""
        self._folder.read_root()
        offered = read_authorities(source)
        for certificate in offered:
            if fault := date_fault(certificate, self._now):
                raise InputError(f"{source}: {words(certificate.subject)} {fault}")
        trusted = self._folder.read_trusted()
        if strays := [each for each in rootless(offered + trusted) if each in offered]:
            subjects = [each.subject for each in strays]
            top = next((each for each in strays if each.issuer not in subjects), strays[0])
            raise InputError(
                f"{source}: leads to no trusted root: first add {words(top.issuer)}, "
                f"which issued {words(top.subject)}"
            )
        present = files_in(self._folder.vehicle_roots)
        holders = [file for file in present if not set(offered).isdisjoint(read_authorities(file))]
        if not (new := [each for each in offered if each not in trusted]):
            return holders
        if len(present) >= MAX_VEHICLE_ROOTS:
            raise InputError(f"{self._folder.vehicle_roots}: holds {len(present)} files already")
        stem = "-".join(re.findall(r"[A-Za-z0-9_]+", source.stem))[:40] or "root"
        path = self._folder.vehicle_roots / f"{stem}-{_short_fingerprint(new[0])}.pem"
        return holders + self._create({path: b"".join(map(_pem, new))})

    def open_pairing(self, length: timedelta) -> None:
        if fault := self._folder.credentials().date_fault(self._now):
            raise InputError(f"{self._folder.path}: {fault}")
        window = {"opened": self._now.isoformat(), "until": (self._now + length).isoformat()}
        self._write(self._folder.pairing, json.dumps(window).encode() + b"\n", replace=True)

    def close_pairing(self) -> None:
        with _blaming(self._folder.pairing):
            self._folder.pairing.unlink(missing_ok=True)

    def _require_trust_in(self, authority: Authority) -> None:
        if authority.root not in self._folder.read_trusted():
            raise InputError(
                f"{self._folder.path}: does not trust the root {words(authority.root.subject)}, "
                "and would turn the vehicle away: first add it with `evcell certs trust`"
            )

    def _vehicle(self, name: str) -> Path:
        return self._folder.vehicles / f"{_checked(name)}.pem"

    def _issue(
        self, authority: Authority, path: Path, name: str, purpose: x509.ObjectIdentifier, days: int
    ) -> dict[Path, bytes]:
        key = issuing.new_key(key_type(authority.root.public_key()))
        subject = issuing.name(authority.lab, name)
        certificate = authority.issue(subject, key, purpose, self._now, days)
        return {path: _pem(certificate), path.with_suffix(".key"): _key_pem(key)}

    def _create(self, files: dict[Path, bytes]) -> list[Path]:
        """All of them, or none."""
        for path in files:
            if os.path.lexists(path):
                raise InputError(f"{path}: exists already, and is never overwritten")
        written: list[Path] = []
        try:
            for path, content in files.items():
                self._write(path, content, replace=False)
                written.append(path)
        except InputError:
            for path in written:
                path.unlink()
            raise
        return [path for path in files if path.suffix == ".pem"]

    def _write(self, path: Path, content: bytes, *, replace: bool) -> None:
        """In one step, since a charger may be reading."""
        with _blaming(path):
            self._folder.path.mkdir(parents=True, exist_ok=True)
            if not path.parent.exists():
                path.parent.mkdir()
                self._give_to_owner(path.parent)
            descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".")
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fchmod(descriptor, 0o600 if path.suffix == ".key" else 0o644)
                    if path.suffix != ".key" or path == self._folder.charger_key:
                        self._give_to_owner(descriptor)
                    os.fsync(descriptor)
                (os.replace if replace else os.link)(temporary, path)
            finally:
                Path(temporary).unlink(missing_ok=True)

    def _give_to_owner(self, file: Path | int) -> None:
        """Under sudo, the daemon whose folder this is must get its own key, and no other."""
        if os.geteuid() == 0:
            owner = self._folder.path.stat()
            os.chown(file, owner.st_uid, owner.st_gid, follow_symlinks=isinstance(file, int))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _checked(name: str) -> str:
    if not _NAME.fullmatch(name):
        allowed = "up to 64 letters, digits and _ . -, and begins with a letter or digit"
        raise InputError(f"{quoted(name)}: a name has {allowed}")
    return name


def _short_fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256())[:4].hex()


def _pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.PEM)


def _key_pem(key: Key) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
