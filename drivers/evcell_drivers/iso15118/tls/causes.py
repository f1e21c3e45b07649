"""Why TLS failed, in words that tell the operator what to do."""

from datetime import UTC, datetime

from cryptography import x509
from OpenSSL.SSL import X509VerificationCodes as Code

from evcell_drivers.iso15118.tls.certificates import date_fault, words

_TLS_HANDSHAKE_RECORD = b"\x16"
_V2GTP = b"\x01\xfe"

_OLD_VERSION = (
    "The vehicle offers only TLS 1.2 or older, as for ISO 15118-2. ISO 15118-20 needs TLS 1.3."
)
_NO_GROUP = "The vehicle offers neither secp521r1 nor x448 for the TLS key exchange."
_BY_REASON = {
    "unsupported protocol": _OLD_VERSION,
    "version too low": _OLD_VERSION,
    "no shared cipher": "The vehicle offers neither AES-256-GCM nor ChaCha20 for TLS.",
    "no suitable key share": _NO_GROUP,
    "no shared groups": _NO_GROUP,
    "no suitable groups": _NO_GROUP,
    "signature algorithm": "The vehicle offers no TLS signature algorithm for the charger's key.",
    "did not return a certificate": (
        "The vehicle sent no certificate. It needs one from `evcell certs vehicle`, "
        "or from a root that was added with `evcell certs trust`."
    ),
    "bad signature": "The vehicle does not have the key of the certificate that it sent.",
    "alert certificate expired": (
        "The vehicle takes the charger's certificate for expired. Check the vehicle's clock."
    ),
}
_DISTRUST = ("unknown ca", "bad certificate", "certificate unknown", "unsupported certificate")
_UNKNOWN_ISSUER = (
    Code.ERR_UNABLE_TO_GET_ISSUER_CERT,
    Code.ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY,
    Code.ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE,
    Code.ERR_DEPTH_ZERO_SELF_SIGNED_CERT,
    Code.ERR_SELF_SIGNED_CERT_IN_CHAIN,
)
_BY_CODE = {
    Code.ERR_CERT_SIGNATURE_FAILURE: "was not signed by the trusted issuer of that name",
    Code.ERR_INVALID_PURPOSE: "is not meant for a TLS client",
    Code.ERR_CERT_CHAIN_TOO_LONG: "is too many steps away from a root",
}
_CODE_NAMES = {code: name for name, code in vars(Code).items() if name.startswith("ERR_")}


def of_opening(data: bytes) -> str | None:
    """None if these first bytes could be TLS."""
    if data.startswith(_TLS_HANDSHAKE_RECORD):
        return None
    if _V2GTP.startswith(data[:2]):
        return 'The vehicle sent plain V2GTP, but the charger\'s transport is "tls".'
    return f"What came to the charger's port is not TLS: it begins with {data[:8].hex(' ')}."


def of_error(reason: str, pairing: bool) -> str:
    """`reason` is OpenSSL's. An alert in it came from the vehicle."""
    for alert in _DISTRUST:
        if f"alert {alert}" in reason:
            said = f'The vehicle does not trust the charger\'s certificate (TLS alert "{alert}").'
            return f"{said} {_how_to_be_trusted(pairing)}"
    for part, cause in _BY_REASON.items():
        if part in reason:
            return cause
    if "alert " in reason:
        return f'The vehicle broke off the handshake (TLS alert "{reason.partition("alert ")[2]}").'
    return f"The TLS handshake failed: {reason}."


def of_hang_up(pairing: bool) -> str:
    said = "The vehicle hung up in the TLS handshake, as some do that do not trust the charger."
    return f"{said} {_how_to_be_trusted(pairing)}"


def of_break(reason: str) -> str:
    """After the handshake. `reason` is as for `of_error`."""
    if alert := reason.partition("alert ")[2]:
        return f'The vehicle broke off the TLS connection (TLS alert "{alert}").'
    return f"A TLS record from the vehicle was damaged or out of place: {reason}."


def of_verdict(certificate: x509.Certificate, code: int, depth: int) -> str:
    name = name_of(certificate, depth)
    if code in _UNKNOWN_ISSUER:
        return (
            f"{name} was issued by {words(certificate.issuer)}, which the charger does not trust. "
            "If it should, add the root, and any sub-CAs that the vehicle does not send, "
            "with `evcell certs trust`."
        )
    fault = _BY_CODE.get(code)
    if code in (Code.ERR_CERT_HAS_EXPIRED, Code.ERR_CERT_NOT_YET_VALID):
        fault = date_fault(certificate, datetime.now(UTC))
    return f"{name} {fault or f'was refused by OpenSSL ({_CODE_NAMES.get(code, code)})'}."


def name_of(certificate: x509.Certificate, depth: int) -> str:
    return f"The vehicle's {'CA ' if depth else ''}certificate {words(certificate.subject)}"


def _how_to_be_trusted(pairing: bool) -> str:
    if pairing:
        advice = "The root was sent for pairing: put the vehicle in its pairing mode too."
    else:
        advice = "Install root.pem in the vehicle, or pair the two with `evcell certs pair`."
    return f"{advice} If that is done, check the vehicle's clock."
