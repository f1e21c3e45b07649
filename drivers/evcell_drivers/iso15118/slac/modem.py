"""Giving the charger's own modem a network key."""

import hashlib
import math
import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from evcell_drivers.iso15118.slac.messages import KEY_BYTES, Kind, Message

_TRIES = 5
_RETRY_S = 1.0
# HomePlug says 0 for success and 1 for failure, but Qualcomm's modems say 1 for success.
_SUCCESS = (0, 1)
_NETWORK_KEY = {"key_type": 1, "protocol": 4, "key_select": 1}


@dataclass(frozen=True)
class Network:
    identifier: bytes
    key: bytes = field(repr=False)

    @classmethod
    def fresh(cls) -> Self:
        """HomePlug derives the 52 bits of the identifier from the key."""
        key = digest = secrets.token_bytes(KEY_BYTES)
        for _ in range(5):
            digest = hashlib.sha256(digest).digest()
        return cls(digest[:6] + bytes([digest[6] >> 4]), key)


class Modem:
    def __init__(self, mac: bytes, send: Callable[[Message], None]) -> None:
        self._mac, self._send = mac, send
        self._network = Network.fresh()
        self._nonce = b""
        self._old_nonces: deque[bytes] = deque(maxlen=8)
        self._tries_left = 0
        self.confirmed: Network | None = None
        self.gave_up = False
        self.deadline_s = math.inf

    def change_key(self, at_s: float) -> None:
        """Leave the present network for a new one, in which the modem is alone."""
        self._old_nonces.append(self._nonce)
        self._network, self._nonce = Network.fresh(), secrets.token_bytes(4)
        self.confirmed, self.gave_up = None, False
        self._tries_left, self.deadline_s = _TRIES, at_s

    def receive(self, confirmation: Message) -> None:
        asked = self._tries_left < _TRIES and self.deadline_s < math.inf
        # A modem that does not echo the nonce is believed too.
        stale = confirmation.fields["your_nonce"] in self._old_nonces
        if asked and not stale and confirmation.fields["result"] in _SUCCESS:
            self.confirmed, self.deadline_s = self._network, math.inf

    def tick(self, now_s: float) -> None:
        if now_s < self.deadline_s:
            return
        if self._tries_left:
            self._ask(now_s)
        else:
            self.gave_up, self.deadline_s = True, math.inf

    def hurry(self, now_s: float) -> None:
        """Begin now a change that was put off."""
        if self._tries_left == _TRIES:
            self._ask(now_s)

    def _ask(self, now_s: float) -> None:
        self._tries_left -= 1
        self.deadline_s = now_s + _RETRY_S
        network = {"network_id": self._network.identifier, "key": self._network.key}
        fields = {**_NETWORK_KEY, **network, "my_nonce": self._nonce}
        self._send(Message(Kind.CM_SET_KEY_REQ, self._mac, fields))
