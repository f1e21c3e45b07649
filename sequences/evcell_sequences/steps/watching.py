"""Looking at the cell beside whatever some states do."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial

from evcell_drivers.inputs import Model
from evcell_sequences.engine import State
from evcell_sequences.run import Run


def looking(run: Run[Model], look: Callable[[], None], states: Iterable[State]) -> list[State]:
    """Those states, with `look` called as each begins and on every new reading."""

    async def keep_looking() -> None:
        while True:
            await run.changed()
            look()

    async def watched(action: Callable[[], Awaitable[str | None]]) -> str | None:
        look()
        watch = asyncio.create_task(keep_looking())
        try:
            branch = await action()
            if watch.done():
                watch.result()  # a look that failed must not pass for a quiet one
            return branch
        finally:
            watch.cancel()

    return [replace(state, action=partial(watched, state.action)) for state in states]
