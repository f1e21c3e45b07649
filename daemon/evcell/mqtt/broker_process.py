"""The embedded broker's own process."""

import asyncio
import logging
import os
import tempfile
from pathlib import Path

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from pwdlib.hashers.argon2 import Argon2Hasher

from evcell.processes import Message, answer_parent
from evcell_drivers.inputs import InputError

_DELIVER_LAST_MESSAGES_S = 0.5

_brokers: list[Broker] = []


async def _start(connection: Message) -> Message:
    # The password is long and random, so a slow hash would add delay and nothing else.
    hashed = Argon2Hasher(time_cost=1, memory_cost=64, parallelism=1).hash(connection["password"])
    address = f"{connection['host']}:{connection['port']}"
    with tempfile.TemporaryDirectory() as folder:
        passwords = Path(folder) / "passwords"
        passwords.write_text(f"{connection['username']}:{hashed}\n")
        # Naming only this plugin turns off anonymous access.
        login = {"amqtt.plugins.authentication.FileAuthPlugin": {"password_file": str(passwords)}}
        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": address}},
                "plugins": login,
                "session_expiry_interval": 60,
            }
        )
    try:
        await broker.start()
    except BrokerError as error:
        number = getattr(error.__cause__, "errno", None)
        raise InputError(
            f"mqtt.port: the embedded broker cannot listen on {address}: "
            f"{os.strerror(number) if number else error}. Choose another with --mqtt-port"
        ) from None
    _brokers.append(broker)
    return {}


async def _main() -> None:
    await answer_parent(_start)
    await asyncio.sleep(_DELIVER_LAST_MESSAGES_S)
    os._exit(0)  # it holds nothing to save, and its own shutdown waits on idle clients


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(_main())
