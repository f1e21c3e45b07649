"""A vehicle's way to the charger, by SDP and TLS. It shares no code with the charger's side."""

import asyncio
import socket
import ssl
import struct
from typing import NamedTuple

from powerline import inside

TLS, PLAIN = 0x00, 0x10
_ASK_EVERY_S = 0.25


class Announcement(NamedTuple):
    host: str
    port: int
    security: int
    transport: int


def sdp_request(security=TLS, transport=0x00):
    return bytes.fromhex("01fe 9000 00000002") + bytes([security, transport])


def announcement_in(datagram):
    assert datagram[:8] == bytes.fromhex("01fe 9001 00000014")
    address, *rest = struct.unpack(">16sHBB", datagram[8:])
    return Announcement(socket.inet_ntop(socket.AF_INET6, address), *rest)


def vehicle_tls(certificates, name="vehicle", *, root=None):
    """For a vehicle in a folder from `evcell certs`. With no name it has no certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False  # a link-local address names nobody
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.load_verify_locations(root or certificates / "root.pem")
    if name:
        own = certificates / "vehicles"
        context.load_cert_chain(own / f"{name}.pem", own / f"{name}.key")
    return context


class Inlet:
    """The vehicle's interface in a test's namespace, for use from any other."""

    def __init__(self, namespace, interface):
        self._namespace, self._interface = namespace, interface

    def socket(self, kind=socket.SOCK_DGRAM):
        made = inside(self._namespace, socket.socket, socket.AF_INET6, kind)
        made.setblocking(False)
        return made

    def address(self, host="ff02::1", port=15118):
        return host, port, 0, inside(self._namespace, socket.if_nametoindex, self._interface)

    async def discover(self, request=None, tries=50):
        """What the charger announces, or None."""
        loop = asyncio.get_running_loop()
        with self.socket() as udp:
            for _ in range(tries):
                try:
                    udp.sendto(request or sdp_request(), self.address())
                    datagram = await asyncio.wait_for(loop.sock_recv(udp, 100), _ASK_EVERY_S)
                    return announcement_in(datagram)
                except TimeoutError:
                    pass
                except OSError:  # the link is not up yet
                    await asyncio.sleep(_ASK_EVERY_S)
        return None

    def dial(self, tls=None):
        """For `run_evcc`: discover the charger and connect, with `vehicle_tls` if given."""

        async def dial(protocol_factory):
            security = TLS if tls else PLAIN
            found = await self.discover(sdp_request(security))
            if found is None or found.security != security:
                raise ConnectionRefusedError(f"SDP gave {found}")
            loop, tcp = asyncio.get_running_loop(), self.socket(socket.SOCK_STREAM)
            try:
                await loop.sock_connect(tcp, self.address(found.host, found.port))
            except BaseException:
                tcp.close()
                raise
            name = "" if tls else None
            return await loop.create_connection(
                protocol_factory, sock=tcp, ssl=tls, server_hostname=name
            )

        return dial
