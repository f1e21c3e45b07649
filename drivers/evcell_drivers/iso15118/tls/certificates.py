"""What a certificate says, and whether ISO 15118-20 and the calendar allow it."""

from datetime import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

Key = ec.EllipticCurvePrivateKey | ed448.Ed448PrivateKey

# What `cryptography` raises for a malformed certificate, some of it only when a field is read.
UNREADABLE = (
    ValueError,
    TypeError,
    KeyError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)

_MAX_NAME_CHARS = 200
_CURVES = {"secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}


def as_key(key: PrivateKeyTypes) -> Key:
    assert isinstance(key, Key)
    return key


def key_type(key: PublicKeyTypes) -> str:
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name, key.curve.name)
    return type(key).__name__.removesuffix("PublicKey")


def key_fault(key: PublicKeyTypes) -> str | None:
    if (kind := key_type(key)) in ("P-521", "Ed448"):
        return None
    return f"a key of type {kind}, and ISO 15118-20 needs P-521 or Ed448"


def date_fault(certificate: x509.Certificate, now: datetime) -> str | None:
    if now > certificate.not_valid_after_utc:
        return f"expired on {moment(certificate.not_valid_after_utc)}"
    if now < certificate.not_valid_before_utc:
        start = moment(certificate.not_valid_before_utc)
        return f"is not valid until {start}, and this machine's clock says {moment(now)}"
    return None


def moment(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def is_root(certificate: x509.Certificate) -> bool:
    return issued(certificate, certificate)


def issued(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, *UNREADABLE):
        return False
    return True


def rootless(authorities: list[x509.Certificate]) -> list[x509.Certificate]:
    """Those that lead to no root among them."""
    rooted = [each for each in authorities if is_root(each)]
    rest = [each for each in authorities if each not in rooted]
    while rooted:
        rooted = [each for each in rest if any(issued(issuer, each) for issuer in rooted)]
        rest = [each for each in rest if each not in rooted]
    return rest


def is_authority(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        return certificate.version is x509.Version.v1 and is_root(certificate)


def words(name: x509.Name) -> str:
    """A stranger chose it, so it is cut short and cannot steer a terminal."""
    text = "".join(c if c.isprintable() else "?" for c in name.rfc4514_string())
    return text if len(text) <= _MAX_NAME_CHARS else text[:_MAX_NAME_CHARS] + "…"


def summary(certificate: x509.Certificate) -> dict[str, str]:
    return {
        "subject": words(certificate.subject),
        "issuer": words(certificate.issuer),
        "key_type": key_type(certificate.public_key()),
        "not_before": certificate.not_valid_before_utc.isoformat(),
        "not_after": certificate.not_valid_after_utc.isoformat(),
        "sha256": certificate.fingerprint(hashes.SHA256()).hex(":").upper(),
    }
