"""The subcommands that talk to a running daemon over MQTT."""

from __future__ import annotations

import getpass
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evcell.cli.common import (
    BAD_INPUT,
    DEFAULT_DATA,
    FAILED,
    Data,
    Json,
    Params,
    ParamsFile,
    Settings,
    finish_with,
    print_json,
)

if TYPE_CHECKING:
    from evcell.mqtt.client import CellClient

Document = dict[str, Any]

# Refusals of what was asked, as opposed to refusals because of the state that the cell is in.
_INPUT_ERRORS = {"bad-answer", "bad-command", "bad-params", "too-large", "unknown-sequence"}

Operator = Annotated[
    str | None,
    typer.Option(envvar="EVCELL_OPERATOR", help="For the record.", show_default="your login"),
]


def start(
    sequence: Annotated[str, typer.Argument(metavar="SEQUENCE", help="See `evcell sequences`.")],
    params: ParamsFile = None,
    settings: Settings = None,
    operator: Operator = None,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """Start a sequence."""
    given = Params(params, settings)
    reply = _talk(
        data, operator, lambda c: c.command("start", sequence=sequence, params=given.values)
    )
    _conclude(reply, "Started {run_id}. Follow it with `evcell watch`.", as_json, given)


def answer(
    choice: Annotated[str, typer.Argument(metavar="CHOICE", help="One of the prompt's choices.")],
    prompt_id: Annotated[
        str | None, typer.Option(help="Answer only this prompt.", show_default="the open one")
    ] = None,
    params: ParamsFile = None,
    settings: Settings = None,
    operator: Operator = None,
    data: Data = DEFAULT_DATA,
    as_json: Json = False,
) -> None:
    """Answer the open prompt, with corrected parameters if it asks for them."""
    given = Params(params, settings)

    async def send(client: CellClient) -> Document:
        prompt = (await client.state())["prompt"]
        if prompt is None:
            return {"ok": False, "error": {"code": "no-prompt", "message": "No prompt is open."}}
        return await client.command(
            "answer", prompt_id=prompt_id or prompt["id"], answer=choice, params=given.values
        )

    _conclude(_talk(data, operator, send), "Answered.", as_json, given)


def abort(operator: Operator = None, data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """Stop the run, and make the cell safe."""
    reply = _talk(data, operator, lambda client: client.command("abort"))
    _conclude(reply, "Aborting {run_id}. `evcell status` shows when the cell is safe.", as_json)


def reset(operator: Operator = None, data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """Clear a trip whose cause has gone."""
    _conclude(_talk(data, operator, lambda client: client.command("reset")), "Reset.", as_json)


def resume(operator: Operator = None, data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """Go on with an interrupted run, where its procedure allows that."""
    reply = _talk(data, operator, lambda client: client.command("resume"))
    _conclude(reply, "Resumed {run_id}. Follow it with `evcell watch`.", as_json)


def status(data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """Show what the cell is doing."""
    from evcell.cli.render import print_state

    (print_json if as_json else print_state)(_talk(data, None, lambda client: client.state()))


def watch(data: Data = DEFAULT_DATA, as_json: Json = False) -> None:
    """Follow the present run, or the next one, and print its result."""
    from evcell.cli.progress import show_progress
    from evcell.cli.render import print_state

    async def follow(client: CellClient) -> Document:
        await client.subscribe("event", "result")
        state = await client.state()
        print_state(state, stderr=True)
        await client.subscribe("telemetry")
        run_id, result = state["run_id"] if state["state"] else None, {}
        with show_progress(bell=True) as listener:
            while True:
                topic, document = await client.next()
                listener(topic, document)
                if topic == "result":
                    result = document
                elif topic == "state" and document["state"]:
                    run_id = run_id or document["run_id"]
                # Only now is it final: a run that was resumed has an earlier result too.
                elif topic == "state" and run_id and result.get("run_id") == run_id:
                    return result

    finish_with(_talk(data, None, follow), as_json)


def _talk(
    data: Path, operator: str | None, exchange: Callable[[CellClient], Awaitable[Document]]
) -> Document:
    import asyncio

    from evcell.mqtt.client import connect
    from evcell.mqtt.connection import FILE_NAME, Connection
    from evcell.mqtt.credentials import CredentialError
    from evcell_drivers.inputs import InputError

    async def session(connection: Connection) -> Document:
        async with connect(connection, operator or getpass.getuser()) as client:
            return await exchange(client)

    try:
        return asyncio.run(session(Connection.load(data)))
    except CredentialError as error:
        raise InputError(f"{data / FILE_NAME}: {error}") from None


def _conclude(reply: Document, success: str, as_json: bool, given: Params | None = None) -> None:
    if as_json:
        print_json(reply)
    if not reply["ok"]:
        message = reply["error"]["message"]
        print(f"evcell: {given.locate(message) if given else message}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT if reply["error"]["code"] in _INPUT_ERRORS else FAILED)
    if not as_json:
        print(success.format_map(reply))
