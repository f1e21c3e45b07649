"""Where the charger listens."""

import asyncio
from collections.abc import Callable

from evcell_drivers.base import Binding
from evcell_drivers.iso15118.approach import Witness
from evcell_drivers.iso15118.settings import Iso15118Settings


class Doorway:
    def __init__(
        self,
        settings: Iso15118Settings,
        binding: Binding,
        witness: Witness,
        accept: Callable[[], asyncio.Protocol],
    ) -> None:
        self._settings = settings
        self._listener = binding.links.listener(settings.host, settings.port, accept)

    async def open(self) -> str:
        await self._listener.open()
        return self._settings.transport

    async def close(self) -> None:
        await self._listener.close()

    def invite(self) -> None:
        """The exchange decides who is admitted."""

    def withdraw(self) -> None:
        """The exchange decides who is admitted."""
