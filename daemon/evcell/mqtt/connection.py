"""How to reach a cell's broker, as `connection.json` tells it."""

import socket
from pathlib import Path

import aiomqtt
from pydantic import ConfigDict

from evcell.files import write_privately
from evcell_drivers.inputs import InputError, Model, read_text

FILE_NAME = "connection.json"

_TIMEOUT_S = 10
_MAX_QUEUED_MESSAGES = 1000


class Connection(Model):
    model_config = ConfigDict(extra="ignore")

    cell: str
    host: str
    port: int
    username: str | None = None
    password: str | None = None
    console_url: str | None = None

    def topic(self, name: str) -> str:
        return f"evcell/{self.cell}/{name}"

    def name_of(self, message: aiomqtt.Message) -> str:
        return message.topic.value.removeprefix(self.topic(""))

    def client(self, will: aiomqtt.Will | None = None) -> aiomqtt.Client:
        """With a clean session, so that the broker queues nothing for it while it is away."""
        return aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=self.password,
            will=will,
            clean_session=True,
            timeout=_TIMEOUT_S,
            keepalive=15,
            max_queued_incoming_messages=_MAX_QUEUED_MESSAGES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    def save(self, directory: Path) -> None:
        write_privately(directory / FILE_NAME, self.model_dump_json(indent=2) + "\n")

    @classmethod
    def load(cls, directory: Path) -> "Connection":
        path = directory / FILE_NAME
        if not path.exists():
            raise InputError(f"{path}: not found. Is `evcell serve` running with this --data?")
        text = read_text(path)
        try:
            return cls.model_validate_json(text)
        except ValueError:
            raise InputError(f"{path}: is not as `evcell serve` writes it") from None
