"""Reading certificates and keys: PEM as editors and mail leave it, DER, and PKCS #7 bundles."""

import base64
import codecs
import re
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_der_private_key, pkcs7

from evcell_drivers.inputs import InputError
from evcell_drivers.iso15118.tls.certificates import UNREADABLE, Key, as_key, key_fault, summary

MAX_FILE_BYTES = 64 << 10

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----(.*?)(-----END \1-----|(?=-----)|\Z)", re.S)
_PKCS12 = re.compile(rb"\x30(\x80|\x82..)\x02\x01\x03\x30", re.S)  # a sequence, then version 3
_CERTIFICATE_LABELS = ("CERTIFICATE", "X509 CERTIFICATE", "PKCS7")


def read_certificates(path: Path) -> list[x509.Certificate]:
    """One or more, each with a key that ISO 15118-20 allows."""
    found: list[x509.Certificate] = []
    try:
        for der in _contents(path, "certificate", _CERTIFICATE_LABELS):
            found += _certificates_in(der)
        for certificate in found:
            subject = summary(certificate)["subject"]
            if fault := key_fault(certificate.public_key()):
                raise InputError(f"{path}: {subject} has {fault}")
            _ = certificate.extensions  # they are parsed at first use
    except UNREADABLE:
        found = []
    if not found:
        raise InputError(f"{path}: is damaged, or is not an X.509 certificate in PEM or DER")
    return list(dict.fromkeys(found))


def read_key(path: Path) -> Key:
    labels = [f"{kind}PRIVATE KEY" for kind in ("", "EC ", "RSA ", "ENCRYPTED ")]
    first, *others = _contents(path, "private key", tuple(labels))
    if others:
        raise InputError(f"{path}: holds more than one private key")
    try:
        key: PrivateKeyTypes = load_der_private_key(first, password=None)
    except TypeError:
        raise _encrypted(path) from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{path}: is damaged, or is not a private key in PEM or DER") from None
    if fault := key_fault(key.public_key()):
        raise InputError(f"{path}: is {fault}")
    return as_key(key)


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():  # a pipe would keep us waiting
            raise InputError(f"{path}: is not a file")
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 10} KiB")
    return raw


def _certificates_in(der: bytes) -> list[x509.Certificate]:
    try:
        return [x509.load_der_x509_certificate(der)]
    except ValueError:
        return pkcs7.load_der_pkcs7_certificates(der)


def _contents(path: Path, what: str, labels: tuple[str, ...]) -> list[bytes]:
    """The DER of each block that has one of these labels, or else the whole file."""
    raw = read_bytes(path)
    if not raw.strip():
        raise InputError(f"{path}: is empty")
    if _PKCS12.match(raw):
        raise InputError(f"{path}: is a PKCS #12 archive: unpack it with `openssl pkcs12 -noenc`")
    blocks = _BLOCK.findall(_text_of(raw))
    if not blocks:
        return [raw]
    if wanted := [_decode(path, *block) for block in blocks if block[0] in labels]:
        return wanted
    raise InputError(f"{path}: holds no {what}, but a block labelled {blocks[0][0]}")


def _text_of(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    return raw.replace(b"\0", b"").decode(errors="replace")  # UTF-16 with no mark is ASCII too


def _decode(path: Path, label: str, body: str, end: str) -> bytes:
    if "Proc-Type:" in body:
        raise _encrypted(path)
    if not end:
        raise InputError(f"{path}: is cut short: a {label} block has no END line")
    try:
        return base64.b64decode("".join(body.split()), validate=True)
    except ValueError:
        raise InputError(f"{path}: is damaged: a {label} block is not base64") from None


def _encrypted(path: Path) -> InputError:
    return InputError(f"{path}: is encrypted: write it without a passphrase, with `openssl pkey`")
