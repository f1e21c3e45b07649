"""The console's own process."""

from evcell.processes import Message, answer_parent, end_with_parent, give_way


async def _main() -> None:
    import socket
    from contextlib import AsyncExitStack

    from evcell.console.app import serving
    from evcell.console.settings import Settings

    stack = AsyncExitStack()

    async def answer(message: Message) -> Message:
        if message:  # an empty one only asks whether we still answer
            listener = socket.socket(fileno=message["listener"])
            settings = Settings.model_validate(message["settings"])
            await stack.enter_async_context(serving(settings, listener))
        return {}

    await answer_parent(answer)


if __name__ == "__main__":
    end_with_parent()  # before the slow imports, so that a daemon that stops does not wait for them
    give_way(0)

    import asyncio
    import logging
    import os

    from evcell.logs import configure_logging

    configure_logging()
    # It would log each malformed request, with whatever that holds. Our own defects are logged.
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or each worker starts a thread for each core
    asyncio.run(_main())
