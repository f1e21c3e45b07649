"""Where the charger listens, how it is found there, and whether TLS guards the way in."""

import asyncio
import errno
import random
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from evcell_drivers.base import Binding
from evcell_drivers.inputs import InputError
from evcell_drivers.iso15118.approach import Witness
from evcell_drivers.iso15118.interface import LinkLocal, link_local
from evcell_drivers.iso15118.messages.discovery import SdpResponse, Security, Transport
from evcell_drivers.iso15118.sdp import SdpServer
from evcell_drivers.iso15118.settings import Iso15118Settings
from evcell_drivers.links import DeviceError, Link

if TYPE_CHECKING:
    from evcell_drivers.iso15118.tls.gate import TlsGate

Accept = Callable[[], asyncio.Protocol]

# Vehicles may refuse a port outside this range, so the kernel's own choice will not do.
_DYNAMIC_PORTS = range(49152, 65536)
_PORTS_TRIED = 16
_LOOK_AT_INTERFACE_EVERY_S = 0.5


class Outage(NamedTuple):
    cause: str
    since_s: float  # on the event loop's clock


class Doorway:
    """Only `check` and an invitation read certificates: making a cell safe must need none."""

    def __init__(
        self, settings: Iso15118Settings, binding: Binding, witness: Witness, accept: Accept
    ) -> None:
        self._settings, self._links, self._witness = settings, binding.links, witness
        self._accept = accept
        self._gate: TlsGate | None = None
        if settings.transport == "tls":
            from evcell_drivers.iso15118.tls import folder, gate

            assert settings.certificates is not None
            certificates = folder.Folder(binding.config_dir / settings.certificates)
            self._gate = gate.TlsGate(certificates, witness, accept)
            self._accept = self._gate.accept
        self._listener: Link | None = None
        if settings.host is not None and settings.port is not None:
            self._listener = self._links.listener(settings.host, settings.port, self._accept)
        self._invited = False
        self._place: LinkLocal | None = None
        self._sdp: SdpServer | None = None
        self._follower: asyncio.Task[None] | None = None
        self.outage: Outage | None = None  # of the interface

    def check(self) -> None:
        """Raise InputError, starting with the key, for a bad file. It blocks while it reads."""
        if self._gate is not None:
            try:
                self._gate.folder.credentials()
            except InputError as error:
                raise InputError(f"certificates: {error}") from None

    async def open(self) -> str:
        interface = self._settings.interface
        if interface is None:
            assert self._listener is not None
            await self._listener.open()
            return self._settings.transport
        if self._follower is None:
            await self._move_to(link_local(interface))
            self.outage = None
            self._follower = asyncio.create_task(self._follow(interface))
        return f"{self._settings.transport}, SDP on {interface}"

    async def close(self) -> None:
        if self._follower is not None:
            follower, self._follower = self._follower, None
            follower.cancel()
            await asyncio.wait([follower])
        await self._stop_listening()
        if self._gate is not None:
            self._gate.drop_handshakes()

    def invite(self) -> None:
        self._invited = True
        if self.outage is not None:
            self._tell_of(self.outage)
        if self._gate is not None:
            self._gate.invite()

    def withdraw(self) -> None:
        self._invited = False
        if self._gate is not None:
            self._gate.withdraw()

    async def _follow(self, interface: str) -> None:
        """A modem that is plugged in again leaves our sockets deaf, and they do not say so."""
        while True:
            await asyncio.sleep(_LOOK_AT_INTERFACE_EVERY_S)
            try:
                if (place := link_local(interface)) != self._place:
                    await self._move_to(place)
            except DeviceError as error:
                await self._stop_listening()
                self._note_outage(str(error))
            else:
                if self.outage is not None:
                    self.outage = None
                    self._tell(f"{interface} was down, and is back.")

    def _note_outage(self, cause: str) -> None:
        since_s = self.outage.since_s if self.outage else asyncio.get_running_loop().time()
        if (outage := Outage(cause, since_s)) != self.outage:
            self.outage = outage
            self._tell_of(outage)

    def _tell_of(self, outage: Outage) -> None:
        self._tell(f"No vehicle can reach the charger: {outage.cause}.")

    def _tell(self, progress: str) -> None:
        if self._invited:
            self._witness.progress(progress)

    async def _move_to(self, place: LinkLocal) -> None:
        await self._stop_listening()
        port = await self._listen_at(place)
        security = Security.NONE if self._gate is None else Security.TLS
        answer = SdpResponse(place.address, port, security, Transport.TCP)
        self._sdp = SdpServer(place, answer, self._witness, lambda: self._invited)
        self._place = place

    async def _listen_at(self, place: LinkLocal) -> int:
        fixed = self._settings.port
        ports = [fixed] if fixed else random.SystemRandom().sample(_DYNAMIC_PORTS, _PORTS_TRIED)
        while True:
            port = ports.pop()
            self._listener = self._links.listener(str(place), port, self._accept)
            try:
                await self._listener.open()
                return port
            except DeviceError as error:
                if not ports or getattr(error.__cause__, "errno", None) != errno.EADDRINUSE:
                    raise

    async def _stop_listening(self) -> None:
        sdp, self._sdp, self._place = self._sdp, None, None
        if sdp is not None:
            sdp.close()
        if self._listener is not None:
            await self._listener.close()
