"""HomePlug Green PHY modems, and the cables and crosstalk between them.

A modem takes a network key from its host. SLAC frames reach every modem within earshot, and a
charger's modem tells its host how faint each sound was. All other frames pass only between
modems that hold the same key. There is no radio here: no delay, noise, or time to join.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

_EVERYONE = b"\xff" * 6
_ANY_LOCAL_MODEM = bytes.fromhex("00b052000001")
_HOMEPLUG = bytes.fromhex("88e101")  # the EtherType, and version 1
_SET_KEY, _SOUND, _PROFILE = 0x6008, 0x6076, 0x6086
_SLAC_TYPES = range(0x6064, 0x6080)
_CARRIER_GROUPS = 58


@dataclass(eq=False)
class Modem:
    address: bytes
    to_host: Callable[[bytes], object]
    measures_sounds: bool = False  # as a charger's firmware does
    takes_keys: bool = True
    key_result: int = 1  # Qualcomm's word for success; HomePlug's is 0
    network: tuple[bytes, bytes] | None = None  # its identifier and its key
    paths_db: dict["Modem", int] = field(default_factory=dict, repr=False)

    def couple(self, other: "Modem", attenuation_db: int) -> None:
        """By a charging cable, or by crosstalk."""
        self.paths_db[other] = other.paths_db[self] = attenuation_db

    def from_host(self, frame: bytes) -> None:
        kind = int.from_bytes(frame[15:17], "little") if frame[12:15] == _HOMEPLUG else None
        local = frame[:6] in (self.address, _ANY_LOCAL_MODEM)
        if kind == _SET_KEY and (local or frame[:6] == _EVERYONE):
            self._set_key(host=frame[6:12], request=frame[19:])
        elif not local:
            for other, attenuation_db in self.paths_db.items():
                if kind in _SLAC_TYPES or self.shares_network_with(other):
                    other.to_host(frame)
                if kind == _SOUND and other.measures_sounds:
                    other._report_sound(frame[6:12], attenuation_db)

    def shares_network_with(self, other: "Modem") -> bool:
        return self.network is not None and self.network == other.network

    def _set_key(self, host: bytes, request: bytes) -> None:
        is_network_key = len(request) >= 38 and request[0] == 1
        if not (self.takes_keys and is_network_key):
            return
        self.network = request[14:21], request[22:38]
        nonce, protocol_run = request[1:5], request[9:12]
        body = bytes([self.key_result]) + bytes(4) + nonce + protocol_run + b"\xff\x00"
        self._tell(host, _SET_KEY + 1, body)

    def _report_sound(self, sender: bytes, attenuation_db: int) -> None:
        # A cable loses more at high frequencies. The slope leaves the mean as it is.
        tilts_db = (round((group - 28.5) / 10) for group in range(_CARRIER_GROUPS))
        groups = bytes(min(max(attenuation_db + tilt_db, 0), 255) for tilt_db in tilts_db)
        self._tell(_EVERYONE, _PROFILE, sender + bytes([len(groups), 0]) + groups)

    def _tell(self, host: bytes, kind: int, body: bytes) -> None:
        header = host + self.address + _HOMEPLUG + kind.to_bytes(2, "little") + bytes(2)
        self.to_host((header + body).ljust(60, b"\0"))
