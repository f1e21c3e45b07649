"""Making keys and certificates, in memory."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448
from cryptography.x509.oid import ExtendedKeyUsageOID

from evcell_drivers.iso15118.tls.certificates import Key

CHARGER = ExtendedKeyUsageOID.SERVER_AUTH
VEHICLE = ExtendedKeyUsageOID.CLIENT_AUTH

_ROOT_LIFE = timedelta(days=20 * 365)
_BACKDATED = timedelta(days=1)  # for a vehicle whose clock is slow, or in the wrong time zone


def new_key(key_type: str) -> Key:
    if key_type == "Ed448":
        return ed448.Ed448PrivateKey.generate()
    return ec.generate_private_key(ec.SECP521R1())


def name(lab: str, common_name: str) -> x509.Name:
    return x509.Name(
        [
            x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, lab),
            x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name),
        ]
    )


@dataclass(frozen=True)
class Authority:
    root: x509.Certificate
    key: Key

    @classmethod
    def new(cls, lab: str, key_type: str, now: datetime) -> Self:
        key = new_key(key_type)
        key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key()).digest
        subject = name(lab, f"root {key_id[:4].hex()}")  # so that two roots never read the same
        draft = _draft(subject, subject, key, now, now + _ROOT_LIFE, ca=True)
        return cls(_sign(draft, key), key)

    @property
    def lab(self) -> str:
        named = self.root.subject.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)
        return str(named[0].value) if named else "evcell"

    def issue(
        self, subject: x509.Name, key: Key, purpose: x509.ObjectIdentifier, now: datetime, days: int
    ) -> x509.Certificate:
        until = min(now + timedelta(days=days), self.root.not_valid_after_utc)
        draft = _draft(subject, self.root.subject, key, now, until, ca=False)
        draft = draft.add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        for extension in self.root.extensions:
            if isinstance(key_id := extension.value, x509.SubjectKeyIdentifier):
                issuer_id = x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(key_id)
                draft = draft.add_extension(issuer_id, critical=False)
        return _sign(draft, self.key)


def _draft(
    subject: x509.Name, issuer: x509.Name, key: Key, now: datetime, until: datetime, *, ca: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=ca,
        crl_sign=ca,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(ca=ca, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _sign(draft: x509.CertificateBuilder, key: Key) -> x509.Certificate:
    return draft.sign(key, None if isinstance(key, ed448.Ed448PrivateKey) else hashes.SHA512())
