"""EXI as ISO 15118 uses it: schema-informed, bit-packed and not strict."""

from evcell_drivers.iso15118.exi.element import Element, Unsupported
from evcell_drivers.iso15118.exi.grammar import ATTRIBUTE, ListOf, Repeated, Schema
from evcell_drivers.iso15118.exi.rational import Rational
from evcell_drivers.iso15118.exi.values import Binary, DecodeError, EncodeError, Integer, Text

__all__ = [
    "ATTRIBUTE",
    "Binary",
    "DecodeError",
    "Element",
    "EncodeError",
    "Integer",
    "ListOf",
    "Rational",
    "Repeated",
    "Schema",
    "Text",
    "Unsupported",
]
