"""Care for the TCP sockets underneath the libraries."""

import os
import selectors
import socket


def prepare(connected: socket.socket) -> None:
    """Raise if the connection failed, and turn off the delay that stalls a second write."""
    if code := connected.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))
    connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def has_unasked_input(connected: socket.socket) -> bool:
    """Between requests, anything to read is a hang-up or a stray reply."""
    with selectors.DefaultSelector() as selector:
        selector.register(connected, selectors.EVENT_READ)
        return bool(selector.select(0))
