"""What the peer's programs share. They see the package iso15118, and nothing of evcell."""

import json
import logging
import sys

from iso15118.shared.exificient_exi_codec import ExificientEXICodec
from iso15118.shared.messages.enums import Namespace
from iso15118.shared.settings import load_shared_settings

_WARM_UP_ROUNDS = 10
_HEADER = {"SessionID": "00" * 8, "TimeStamp": 0}
_WARM_UPS = {
    Namespace.SAP: {"supportedAppProtocolRes": {"ResponseCode": "Failed_NoNegotiation"}},
    Namespace.ISO_V20_COMMON_MSG: {"AuthorizationSetupReq": {"Header": _HEADER}},
    Namespace.ISO_V20_DC: {"DC_CableCheckReq": {"Header": _HEADER}},
}


def say(**fields):
    print(json.dumps(fields), flush=True)


def prepare():
    """The package's codec, warm: its first use of a schema takes longer than any time limit."""
    logging.basicConfig(stream=sys.stderr, level=logging.ERROR, force=True)  # not to our pipe
    load_shared_settings()
    codec = ExificientEXICodec()
    for namespace, message in _WARM_UPS.items():
        for _ in range(_WARM_UP_ROUNDS):
            codec.decode(codec.encode(json.dumps(message), namespace), namespace)
    return codec
