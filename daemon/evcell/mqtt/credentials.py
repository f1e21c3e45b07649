"""Passwords and certificates, from their files. An error names the file, and never quotes it."""

import ssl
from pathlib import Path

from evcell.mqtt.connection import Connection
from evcell_drivers.inputs import InputError, read_text


class CredentialError(InputError):
    def __init__(self, key: str, cause: object) -> None:
        super().__init__(f"{key}: {cause}")


def read_secret(key: str, path: Path) -> str:
    try:
        secret = read_text(path).strip("\n")
    except InputError as error:
        raise CredentialError(key, error) from None
    if not secret or "\n" in secret:
        raise CredentialError(key, f"{path}: should hold the password, on one line")
    return secret


def tls_context(connection: Connection) -> ssl.SSLContext | None:
    """It verifies the broker's certificate and host name. Nothing turns that off."""
    if not connection.tls:
        return None
    if connection.ca_file:
        context = _trusting("ca_file", connection.ca_file)
    else:
        context = ssl.create_default_context()
    if connection.cert_file:
        # On its own first, since OpenSSL does not say which of a pair is at fault.
        _trusting("cert_file", connection.cert_file)
        key_file = connection.key_file or connection.cert_file
        _load_key(context, connection.cert_file, key_file, connection.key_password_file)
    return context


def server_tls_context(
    cert_file: Path, key_file: Path, password_file: Path | None
) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    _trusting("cert_file", cert_file)
    _load_key(context, cert_file, key_file, password_file)
    return context


def _trusting(key: str, path: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise CredentialError(key, f"{path}: holds no certificate in PEM form") from None
    except OSError as error:
        raise CredentialError(key, f"{path}: {error.strerror}") from None


def _load_key(
    context: ssl.SSLContext, cert_file: Path, key_file: Path, password_file: Path | None
) -> None:
    encrypted = False

    def password() -> str:  # without this, OpenSSL would ask at the terminal
        nonlocal encrypted
        encrypted = True
        if password_file is None:
            raise CredentialError("key_password_file", f"is required, as {key_file} is encrypted")
        return read_secret("key_password_file", password_file)

    try:
        context.load_cert_chain(cert_file, key_file, password)
    except (ssl.SSLError, ValueError) as error:
        reason = getattr(error, "reason", None)
        if reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            key, cause = "key_file", f"{key_file}: is not the key of {cert_file}"
        elif reason in ("EE_KEY_TOO_SMALL", "CA_MD_TOO_WEAK"):
            key, cause = "cert_file", f"{cert_file}: is too weak ({reason})"
        elif encrypted:
            key, cause = "key_password_file", f"{password_file}: does not unlock {key_file}"
        else:
            key, cause = "key_file", f"{key_file}: holds no private key in PEM form"
        raise CredentialError(key, cause) from None
    except OSError as error:
        raise CredentialError("key_file", f"{key_file}: {error.strerror}") from None
