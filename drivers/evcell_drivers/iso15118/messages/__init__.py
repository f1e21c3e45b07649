"""The fifteen request and response pairs of a DC exchange without Plug & Charge.

Names are those of the ISO schemas, in Python's spelling. The order of fields, of a union's members
and of an enumeration's members fixes their codes on the wire: see `exi.grammar`. Values are in
W, Wh, V, A and s.
"""
