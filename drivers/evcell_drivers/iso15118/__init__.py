"""The charger's side of ISO 15118-20: DC_BPT in dynamic mode.

    driver      sockets and timers
    exchange    the state machine, with `steps`, `requests` and `responses`; no I/O
    v2gtp       messages to frames and back
    messages    the message classes, from which `exi` derives its grammars

The simulated vehicle imports only `v2gtp`, `messages` and `exi`.
"""
