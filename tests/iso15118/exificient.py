"""Common messages in forms that our encoder never writes. EXIficient wrote them, from XML."""

# ServiceDetailRes with the parameters a=b, b=a, c=b, a=d, c=c, d=d and e=b.
REFERENCES = bytes.fromhex(
    "807804000000000000000000020001800200d8680d88003a01000d8e800000a03640006806000f401001b2d00050"
)

# The same with ""="", a="" and a=a.
EMPTY_AND_REFERENCES = bytes.fromhex("807804000000000000000000020001800200ac001b0d8000a01140")

# SessionStopReq with an empty code and an empty explanation.
NO_CONTENT = bytes.fromhex("80940400000000000000000002220800")

# AuthorizationSetupReq with a signature in its header.
SIGNED = bytes.fromhex("80080400000000000000000000a036140362480363401001202008")


def power_profile(entries):
    """PowerDeliveryReq for discharge, each entry 1 W for 1 s, by a schema with no bound on them."""
    return bytes.fromhex("80540400000000000000000002000000" + "0008400009" * entries + "2100")
