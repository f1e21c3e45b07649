"""The TLS of one connection, with no I/O: bytes in, bytes out.

It is pyOpenSSL's, since the standard library can narrow the TLS 1.3 suites and groups only for a
whole process, and does not say which certificate it refused.
"""

from contextlib import suppress
from typing import Any

from cryptography.hazmat.bindings.openssl.binding import Binding
from OpenSSL import SSL, crypto

from evcell_drivers.iso15118.tls import causes
from evcell_drivers.iso15118.tls.certificates import UNREADABLE, key_fault, summary
from evcell_drivers.iso15118.tls.folder import Credentials

_SUITES = b"TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
_GROUPS = b"secp521r1:x448"
# A machine's defaults may lack Ed448. Only the first two are accepted, but a vehicle not offered
# the others would withhold a certificate of the wrong kind, and we could not say what is wrong.
_SIGNATURES = (
    b"ecdsa_secp521r1_sha512:ed448:"
    b"ecdsa_secp384r1_sha384:ecdsa_secp256r1_sha256:ed25519:rsa_pss_rsae_sha256"
)
_MAX_SUB_CAS = 4
_NO_AUTO_CHAIN = 0x8  # SSL_MODE_NO_AUTO_CHAIN, or OpenSSL would send any root that it can find
_CHUNK_BYTES = 1 << 14


class HandshakeError(Exception):
    """Its message is for the operator."""


class Channel:
    def __init__(self, credentials: Credentials, *, send_root: bool) -> None:
        self.ended = False
        self.fault: str | None = None  # why it ended, unless the peer closed it in good order
        self.send_root = send_root
        self._refusal: str | None = None
        self._examined: dict[str, str] = {}  # the last of the vehicle's certificates to be judged
        context = _context(credentials, send_root)
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, self._judge)
        self._tls = SSL.Connection(context)
        self._tls.set_accept_state()

    def shake_hands(self, data: bytes) -> bool:
        """Whether that completed the handshake. It takes milliseconds, so keep it off the loop."""
        self._tls.bio_write(data)
        try:
            self._tls.do_handshake()
        except SSL.WantReadError:
            return False
        except SSL.Error as error:
            cause = self._refusal or causes.of_error(_reason_in(error), self.send_root)
            raise HandshakeError(cause) from None
        return True

    @property
    def facts(self) -> dict[str, Any]:
        """What is known so far, for the transaction log."""
        agreed = {}
        if suite := self._tls.get_cipher_name():
            version, group = self._tls.get_protocol_version_name(), self._tls.get_group_name()
            agreed = {"version": version, "suite": suite, "group": group}
        return agreed | self._examined | {"pairing": self.send_root}

    def decrypt(self, data: bytes) -> bytes:
        """Afterwards `ended` says whether the peer has closed, or has sent a damaged record."""
        if data:
            self._tls.bio_write(data)
        plain = bytearray()
        try:
            while True:
                plain += self._tls.recv(_CHUNK_BYTES)
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            self._end(error)
        return bytes(plain)

    def encrypt(self, data: bytes) -> None:
        try:
            self._tls.sendall(data)
        except SSL.Error as error:
            self._end(error)

    def say_goodbye(self) -> None:
        with suppress(SSL.Error):
            self._tls.shutdown()

    def take_output(self) -> bytes:
        output = bytearray()
        with suppress(SSL.WantReadError):
            while True:
                output += self._tls.bio_read(_CHUNK_BYTES)
        return bytes(output)

    def _end(self, error: SSL.Error) -> None:
        if not (self.ended or isinstance(error, SSL.ZeroReturnError)):
            self.fault = causes.of_break(_reason_in(error))
        self.ended = True

    def _judge(self, _: SSL.Connection, seen: crypto.X509, code: int, depth: int, ok: int) -> bool:
        """OpenSSL's verdict on each certificate, from the root down. We only ever add to a no."""
        try:
            certificate = seen.to_cryptography()
            self._examined = summary(certificate)
            fault = key_fault(certificate.public_key())
        except UNREADABLE:
            self._refusal = "One of the vehicle's certificates is malformed."
            return False
        if not ok:
            self._refusal = causes.of_verdict(certificate, code, depth)
        elif fault:
            self._refusal = f"{causes.name_of(certificate, depth)} has {fault}."
        return self._refusal is None


def _context(credentials: Credentials, send_root: bool) -> SSL.Context:
    """One for each connection, so that no ticket from an earlier one can stand in for a check."""
    context = SSL.Context(SSL.TLS_SERVER_METHOD)
    context.set_min_proto_version(SSL.TLS1_3_VERSION)
    context.set_max_proto_version(SSL.TLS1_3_VERSION)
    context.set_tls13_ciphersuites(_SUITES)
    openssl, raw = Binding().lib, context._context  # pyOpenSSL has no methods for these two
    if not (
        openssl.SSL_CTX_set1_curves_list(raw, _GROUPS)
        and openssl.SSL_CTX_set1_sigalgs_list(raw, _SIGNATURES)
    ):
        raise HandshakeError("The installed OpenSSL lacks an algorithm of ISO 15118-20.")
    context.set_options(SSL.OP_NO_TICKET)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_mode(_NO_AUTO_CHAIN)
    context.set_verify_depth(_MAX_SUB_CAS)

    own, *above = credentials.chain
    context.use_certificate(own)
    context.use_privatekey(credentials.key)
    for certificate in [*above, credentials.root] if send_root else above:
        context.add_extra_chain_cert(certificate)
    trusted = context.get_cert_store()
    assert trusted is not None
    for certificate in credentials.vehicle_roots:
        trusted.add_cert(crypto.X509.from_cryptography(certificate))
    return context


def _reason_in(error: SSL.Error) -> str:
    match error.args:
        case ([(_, _, str(reason)), *_],):
            return reason
    return "closed"
