"""What the daemon tells the console's process."""

import ssl
from pathlib import Path

from pydantic import Field

from evcell.config import Console
from evcell.mqtt.connection import Connection
from evcell.mqtt.credentials import server_tls_context
from evcell_drivers.inputs import Model

_FILE_KEYS = ("cert_file", "key_file", "key_password_file", "operators_file")


class Settings(Model):
    connection: Connection
    data_dir: Path
    token: str = Field(min_length=1, repr=False)
    console: Console = Console()


def with_files_from(console: Console, folder: Path) -> Console:
    """Make its relative paths absolute."""
    paths = {key: getattr(console, key) for key in _FILE_KEYS}
    return console.model_copy(
        update={key: folder.absolute() / path for key, path in paths.items() if path}
    )


def tls_context(console: Console) -> ssl.SSLContext | None:
    if console.cert_file and console.key_file:
        return server_tls_context(console.cert_file, console.key_file, console.key_password_file)
    return None
