"""Who may shake hands, and when. Only an authenticated vehicle reaches the charger behind it."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any, TypeVar

from evcell_drivers.inputs import InputError
from evcell_drivers.iso15118.approach import Witness, ends_of
from evcell_drivers.iso15118.budget import Budget
from evcell_drivers.iso15118.tls import causes
from evcell_drivers.iso15118.tls.channel import Channel, HandshakeError
from evcell_drivers.iso15118.tls.folder import Folder
from evcell_drivers.iso15118.tls.stream import TlsStream
from evcell_drivers.roles import Reason
from evcell_drivers.traffic import Frame, Layer, TcpEvent

HANDSHAKE_WITHIN_S = 10.0  # half of what a vehicle allows for the whole set-up
MAX_HANDSHAKES = 8
_HANDSHAKES_PER_S = 10

T = TypeVar("T")


class TlsGate:
    def __init__(
        self, folder: Folder, witness: Witness, accept: Callable[[], asyncio.Protocol]
    ) -> None:
        self.folder = folder
        self._witness, self._accept = witness, accept
        self._invited = False
        self._vehicle: TlsStream | None = None
        self._handshakes: dict[TlsStream, asyncio.Task[None]] = {}  # the oldest first
        self._own_check: asyncio.Task[None] | None = None
        self._starts = Budget(_HANDSHAKES_PER_S)
        self._thread = ThreadPoolExecutor(1, "tls")  # for the files and the arithmetic

    def accept(self) -> asyncio.Protocol:
        return TlsStream(self._connected, self._broke)

    def invite(self) -> None:
        self.withdraw()
        self._invited, self._vehicle = True, None
        self._own_check = asyncio.create_task(self._check_own_certificate())

    def withdraw(self) -> None:
        self._invited = False
        if self._own_check is not None:
            self._own_check.cancel()
        self.drop_handshakes()

    def drop_handshakes(self) -> None:
        for stream in list(self._handshakes):
            self._drop(stream, "the charger no longer waits for a vehicle")

    def _connected(self, stream: TlsStream) -> None:
        if not self._invited:
            self._drop(stream, "no vehicle is invited")
        elif self._vehicle is not None and not self._vehicle.lost:
            self._drop(stream, "a vehicle is connected already")
        else:
            self._make_room()
            self._handshakes[stream] = asyncio.create_task(self._attend(stream))

    def _make_room(self) -> None:
        """The newcomer may be the vehicle. The oldest gives way, and first one that never spoke."""
        if len(self._handshakes) >= MAX_HANDSHAKES:
            idlest = min(self._handshakes, key=lambda each: each.heard_bytes > 0)
            self._drop(idlest, "too many handshakes are under way")

    async def _check_own_certificate(self) -> None:
        """The operator need not wait for a vehicle to learn that none could connect."""
        try:
            await self._off_loop(self._new_channel)
        except HandshakeError as error:
            self._fail(None, str(error), {})

    async def _attend(self, stream: TlsStream) -> None:
        channel = None
        try:
            async with asyncio.timeout(HANDSHAKE_WITHIN_S):
                if not (data := await stream.read()):
                    return self._drop(stream, "it hung up without a word")
                if cause := causes.of_opening(data):
                    raise HandshakeError(cause)
                if not self._starts.spend():
                    return self._drop(stream, "handshakes come too fast")
                channel = await self._off_loop(self._new_channel)
                await self._shake_hands(stream, channel, data)
        except TimeoutError:
            # This may be a stranger, so the try goes on.
            within = f"within {HANDSHAKE_WITHIN_S:g} s"
            self._witness.progress(f"A connection came, but completed no TLS handshake {within}.")
            self._drop(stream, f"no TLS handshake {within}")
        except HandshakeError as error:
            del self._handshakes[stream]
            if channel is not None and not stream.lost:
                stream.wire.write(channel.take_output())  # our alert
            stream.wire.close()
            self._fail(stream, str(error), channel.facts if channel else {})
        else:
            self._admit(stream, channel)

    async def _shake_hands(self, stream: TlsStream, channel: Channel, data: bytes) -> None:
        while not await self._off_loop(lambda: channel.shake_hands(data)):
            if not stream.lost:
                stream.wire.write(channel.take_output())
            if not (data := await stream.read()):
                raise HandshakeError(causes.of_hang_up(channel.send_root))

    def _new_channel(self) -> Channel:
        now = datetime.now(UTC)
        try:
            credentials = self.folder.credentials()
        except InputError as error:
            raise HandshakeError(f"The charger's own certificates are unusable: {error}.") from None
        if fault := credentials.date_fault(now):
            raise HandshakeError(f"{fault} See `evcell certs show`.")
        return Channel(credentials, send_root=self.folder.pairing_until(now) is not None)

    async def _off_loop(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except HandshakeError:
            raise
        except Exception as error:  # whatever a library makes of a stranger's bytes, it is a no
            raise HandshakeError(f"The TLS handshake failed: {error!r}.") from error

    def _admit(self, stream: TlsStream, channel: Channel) -> None:
        del self._handshakes[stream]
        self.drop_handshakes()
        self._vehicle = stream
        self._record(stream, Layer.TLS, "HandshakeCompleted", channel.facts)
        self._witness.progress(f"The vehicle {channel.facts['subject']} connected with TLS.")
        stream.carry(self._accept(), channel)

    def _fail(self, stream: TlsStream | None, cause: str, facts: Mapping[str, Any]) -> None:
        self._record(stream, Layer.TLS, "HandshakeFailed", {"cause": cause, **facts})
        self.withdraw()
        self._witness.fail(Reason("tls-failed", cause))

    def _broke(self, stream: TlsStream, cause: str) -> None:
        self._record(stream, Layer.TLS, "ConnectionFailed", {"cause": cause})

    def _drop(self, stream: TlsStream, cause: str) -> None:
        if handshake := self._handshakes.pop(stream, None):
            handshake.cancel()
        self._record(stream, Layer.TCP, TcpEvent.REFUSED, {"cause": cause})
        stream.wire.abort()

    def _record(
        self, stream: TlsStream | None, layer: Layer, message: str, fields: Mapping[str, Any]
    ) -> None:
        now_s = asyncio.get_running_loop().time()
        ends = ends_of(stream.wire) if stream else (None, None)
        decoding = {"message": message, "fields": fields}
        self._witness.record(Frame(now_s, layer, False, b"", decoding, *ends))
