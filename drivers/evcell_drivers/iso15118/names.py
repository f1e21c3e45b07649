"""The schemas' spelling of the names that `messages` has in Python's."""

import re
from itertools import takewhile

_ACRONYMS = "as bpt cl cpd dc eim ev evcc evppt evse failed id ok pcid se soc v2x vas warning wpt"
_WORDS = {word: word.upper() for word in _ACRONYMS.split()} | {
    "emsp": "eMSP",
    "ids": "IDs",
    "l2": "_L2",
    "l3": "_L3",
    "pnc": "PnC",
    "varh": "VARh",
}
# At the head of a name, each of these is set off by an underscore.
_PREFIX = re.compile("bpt|dc|dynamic|eim|failed|ok|ongoing|pnc|scheduled|warning")
_IRREGULAR = {
    "FAILED_NO_NEGOTIATION": "Failed_NoNegotiation",
    "SupportedAppProtocolReq": "supportedAppProtocolReq",
    "SupportedAppProtocolRes": "supportedAppProtocolRes",
    "WARNING_EIM_AUTHORIZATION_FAILURE": "WARNING_EIMAuthorizationFailure",
    "WARNING_SCHEDULE_RENEGOTIATION_FAILED": "WARNING_ScheduleRenegotiationFailed",
    "id": "Id",
}
_WORD_BREAK = re.compile("_|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


def schema_name(name: str) -> str:
    """Of a class, a field or an enumeration's member: `DcPreChargeReq` is `DC_PreChargeReq`."""
    if name in _IRREGULAR:
        return _IRREGULAR[name]
    words = [word.lower() for word in _WORD_BREAK.split(name)]
    spelt = [_WORDS.get(word, word.capitalize()) for word in words]
    prefixes = len(list(takewhile(_PREFIX.fullmatch, words[:-1])))
    return "_".join([*spelt[:prefixes], "".join(spelt[prefixes:])])
