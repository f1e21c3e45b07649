"""The IPv6 link-local address of a network interface, as Linux has it at this moment."""

import socket
from dataclasses import dataclass
from ipaddress import IPv6Address
from pathlib import Path

from evcell_drivers.links import DeviceError
from evcell_drivers.links.worker import describe

_ADDRESSES = Path("/proc/thread-self/net/if_inet6")  # the kernel answers it from memory
_DUPLICATE, _TENTATIVE = 0x08, 0x40  # IFA_F_DADFAILED and IFA_F_TENTATIVE


@dataclass(frozen=True)
class LinkLocal:
    interface: str
    index: int  # a USB modem gets a new one each time that it is plugged in
    address: IPv6Address

    def __str__(self) -> str:
        return f"{self.address}%{self.interface}"


def link_local(interface: str) -> LinkLocal:
    try:
        index = socket.if_nametoindex(interface)
    except OSError:
        raise DeviceError(f"there is no network interface {interface}") from None
    flags = _link_local_flags(index)
    if usable := [address for address in flags if not flags[address] & _TENTATIVE]:
        return LinkLocal(interface, index, min(usable))
    if not flags:
        cause = "it is down, has no carrier, or has IPv6 turned off"
    elif all(each & _DUPLICATE for each in flags.values()):
        cause = f"another device on the link has {min(flags)}"
    else:
        cause = f"{min(flags)} is still tentative"
    raise DeviceError(f"{interface} has no IPv6 link-local address: {cause}")


def _link_local_flags(index: int) -> dict[IPv6Address, int]:
    try:
        rows = [line.split() for line in _ADDRESSES.read_bytes().splitlines()]
    except OSError as error:
        raise DeviceError(f"IPv6 is not available: {_ADDRESSES}: {describe(error)}") from None
    flags = {
        IPv6Address(int(row[0], 16)): int(row[4], 16) for row in rows if int(row[1], 16) == index
    }
    return {address: each for address, each in flags.items() if address.is_link_local}
