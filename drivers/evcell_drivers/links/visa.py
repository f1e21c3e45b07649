"""Lines of text through pyvisa and its pure-Python back end."""

import atexit
import socket
from typing import Any

import pyvisa
from pyvisa.constants import StatusCode
from pyvisa.resources import MessageBasedResource

from evcell_drivers.links import VisaSettings, sockets
from evcell_drivers.links.worker import ThreadedLink, Worker


class _Instrument:
    def __init__(self, manager: pyvisa.ResourceManager, settings: VisaSettings) -> None:
        timeout_ms = max(round(settings.timeout_s * 1000), 1)
        resource = manager.open_resource(settings.resource, open_timeout=timeout_ms)
        try:
            if not isinstance(resource, MessageBasedResource):
                raise ValueError("this is not the address of an instrument that takes text")
            resource.timeout = timeout_ms
            resource.read_termination = resource.write_termination = "\n"
            self._socket = _socket_of(resource)
            if self._socket is not None:
                sockets.prepare(self._socket)
        except Exception:
            resource.close()
            raise
        self._resource = resource

    def write(self, line: str) -> None:
        self._resource.write(line)

    def query(self, line: str) -> str:
        try:
            return self._resource.query(line)
        except pyvisa.VisaIOError as error:
            if error.error_code == StatusCode.error_timeout:
                raise TimeoutError from error
            raise

    def is_stale(self) -> bool:
        return self._socket is not None and sockets.has_unasked_input(self._socket)

    def close(self) -> None:
        self._resource.close()


def _socket_of(resource: MessageBasedResource) -> socket.socket | None:
    """pyvisa-py's attribute for TCP_NODELAY fails, and it takes a refused connection for good."""
    library: Any = resource.visalib
    interface = library.sessions[resource.session].interface
    found = getattr(interface, "sock", interface)  # VXI-11 wraps its socket
    return found if isinstance(found, socket.socket) else None


class VisaLink(ThreadedLink[_Instrument]):
    def __init__(self, settings: VisaSettings) -> None:
        manager = pyvisa.ResourceManager("@py")
        atexit.unregister(manager._atexit_handler)  # it would wait for a hung instrument
        worker = Worker(lambda: _Instrument(manager, settings))
        super().__init__(worker, settings.resource, settings.timeout_s)

    async def write(self, line: str) -> None:
        await self._call(lambda instrument: instrument.write(line))

    async def query(self, line: str) -> str:
        return await self._call(lambda instrument: instrument.query(line))
