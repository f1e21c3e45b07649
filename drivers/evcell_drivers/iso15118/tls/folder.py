"""A charger's folder of certificates. Each handshake reads it anew, so nothing needs a restart."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from evcell_drivers.inputs import InputError
from evcell_drivers.iso15118.tls.certificates import (
    Key,
    date_fault,
    is_authority,
    is_root,
    issued,
    words,
)
from evcell_drivers.iso15118.tls.pem import read_bytes, read_certificates, read_key

MAX_PAIRING = timedelta(minutes=30)
MAX_VEHICLE_ROOTS = 64


@dataclass(frozen=True)
class Credentials:
    key: Key
    chain: list[x509.Certificate]  # from the charger's own certificate up, without the root
    root: x509.Certificate
    vehicle_roots: list[x509.Certificate]  # and sub-CAs, which admit nobody without their root

    def date_fault(self, now: datetime) -> str | None:
        """Unlike a bad file, this comes with time, and so must not keep a daemon from starting."""
        for certificate in (self.root, *self.chain):
            if fault := date_fault(certificate, now):
                kind = "root" if certificate is self.root else "certificate"
                return f"The charger's own {kind} {words(certificate.subject)} {fault}."
        roots = [each for each in self.vehicle_roots if is_root(each)]
        faults = [date_fault(each, now) for each in roots]
        if all(faults):
            return f"No vehicle root is in date: {words(roots[0].subject)} {faults[0]}."
        return None


class Folder:
    """Its methods block while they read, and raise InputError for a bad file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.root, self.root_key = path / "root.pem", path / "root.key"
        self.charger, self.charger_key = path / "charger.pem", path / "charger.key"
        self.vehicle_roots = path / "vehicle-roots"
        self.vehicles = path / "vehicles"
        self.pairing = path / "pairing.json"

    def credentials(self) -> Credentials:
        root, key = self.read_root(), read_key(self.charger_key)
        chain = read_chain(self.charger, key, self.charger_key, root)
        if not _may_serve(chain[0]):
            raise InputError(f"{self.charger}: is not for a TLS server: it lacks serverAuth")
        trusted = self.read_trusted()
        if not any(map(is_root, trusted)):
            advice = "add a root with `evcell certs trust`"
            raise InputError(f"{self.vehicle_roots}: no vehicle is trusted: {advice}")
        return Credentials(key, chain, root, trusted)

    def read_root(self) -> x509.Certificate:
        roots = [each for each in read_certificates(self.root) if is_root(each)]
        if len(roots) != 1 or not is_authority(roots[0]):
            raise InputError(f"{self.root}: should hold one self-signed CA certificate")
        return roots[0]

    def pairing_until(self, now: datetime) -> datetime | None:
        """The end of the pairing window, if it is open. Any doubt leaves it shut."""
        try:
            window = json.loads(read_bytes(self.pairing))
            opened, until = (datetime.fromisoformat(window[key]) for key in ("opened", "until"))
            return until if opened <= now < until <= opened + MAX_PAIRING else None
        except (InputError, ValueError, TypeError, KeyError, OverflowError, RecursionError):
            return None

    def read_trusted(self) -> list[x509.Certificate]:
        files = files_in(self.vehicle_roots)
        if len(files) > MAX_VEHICLE_ROOTS:
            raise InputError(f"{self.vehicle_roots}: holds more than {MAX_VEHICLE_ROOTS} files")
        return list(dict.fromkeys(each for file in files for each in read_authorities(file)))


def files_in(directory: Path) -> list[Path]:
    try:
        return sorted(each for each in directory.iterdir() if not each.name.startswith("."))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"{directory}: {error.strerror}") from None


def read_authorities(path: Path) -> list[x509.Certificate]:
    """Roots and sub-CAs."""
    found = read_certificates(path)
    for certificate in found:
        if not is_authority(certificate):
            subject, issuer = words(certificate.subject), words(certificate.issuer)
            raise InputError(f"{path}: {subject} is not a CA certificate; its issuer is {issuer}")
    return found


def read_chain(
    path: Path, key: Key, key_path: Path, root: x509.Certificate
) -> list[x509.Certificate]:
    """From the key's certificate to just below the root, in whatever order the file has them."""
    found = read_certificates(path)
    own = [each for each in found if each.public_key() == key.public_key()]
    if not own:
        raise InputError(f"{key_path}: is not the key of the certificate in {path.name}")
    chain = [max(own, key=lambda each: each.not_valid_after_utc)]
    if chain[0].public_key() == root.public_key():
        raise InputError(f"{path}: is the root itself, and should be a certificate that it issued")
    while not issued(root, last := chain[-1]):
        above = [each for each in found if each not in chain and issued(each, last)]
        if not above or not is_authority(above[0]):
            raise InputError(
                f"{path}: does not lead to the root {words(root.subject)}: "
                f"{words(last.subject)} was issued by {words(last.issuer)}"
            )
        chain.append(above[0])
    return chain


def _may_serve(certificate: x509.Certificate) -> bool:
    try:
        usage = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    except x509.ExtensionNotFound:
        return True
    return ExtendedKeyUsageOID.SERVER_AUTH in usage
