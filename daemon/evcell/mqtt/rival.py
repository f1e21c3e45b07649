"""Asking the lab's broker whether another daemon already serves the cell."""

import asyncio
import os
from contextlib import suppress

import aiomqtt

from evcell.mqtt.connection import Connection
from evcell.mqtt.heartbeat import machine_id, read_heartbeat
from evcell.mqtt.link import Link, Message
from evcell.store import Document
from evcell.timing import first_of
from evcell_drivers.inputs import InputError, quoted

_ANSWER_WITHIN_S = 2.0  # the cell is waiting to be made safe


class RivalError(InputError):
    """A daemon elsewhere serves the cell, so its devices must be left alone."""


async def refuse_rival(connection: Connection) -> None:
    """It publishes nothing and has no will. If the broker cannot tell, there is no rival."""
    verdict: asyncio.Future[Document | None] = asyncio.get_running_loop().create_future()
    listening = asyncio.create_task(_listen(connection, verdict))
    with suppress(TimeoutError):
        await asyncio.wait_for(first_of(verdict, listening), _ANSWER_WITHIN_S)
    listening.cancel()
    await asyncio.wait([listening], timeout=0.1)
    if verdict.done() and (rival := verdict.result()):
        raise RivalError(
            f"cell: another daemon is serving {connection.cell} through {connection.address}, "
            f"from the host {quoted(rival.get('host'))}. Stop it, or give this cell another name"
        )


async def _listen(connection: Connection, verdict: asyncio.Future[Document | None]) -> None:
    claimed = False

    def hear(message: Message) -> None:
        nonlocal claimed
        if message.name != "online" or verdict.done():
            return
        heartbeat = read_heartbeat(message.payload)
        if heartbeat is None or _died_here(heartbeat):
            verdict.set_result(None)
        elif message.retained:
            claimed = True  # it may have outlived its daemon, so only the next one counts
        else:
            verdict.set_result(heartbeat)

    with suppress(aiomqtt.MqttError, InputError):  # the gateway will meet it too, and report it
        async with Link(connection, hear) as link:
            await link.listen_to("online", qos=0)
            # Whatever was retained comes before the answer to a further request.
            await link.listen_to("state", qos=0)
            if claimed:
                await link.until_lost()


def _died_here(heartbeat: Document) -> bool:
    pid = heartbeat.get("pid")
    if heartbeat.get("machine") != machine_id() or not isinstance(pid, int) or pid <= 0:
        return False
    try:
        os.kill(pid, 0)  # only asks whether it exists
    except (ProcessLookupError, OverflowError):
        return True
    except PermissionError:
        return False
    return pid == os.getpid()
