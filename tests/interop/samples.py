"""Seeded messages, their form in the peer's JSON, and what of the XSD they exercise."""

import base64
import random
import string
from enum import Enum
from types import NoneType
from typing import get_args

from evcell_drivers.iso15118 import exi
from interop.shapes import UNSUPPORTED, choice_name, options_of, plain

_AT_LEAST = 20
_MOST_TRIES = 1000
_LETTERS = string.ascii_letters + string.digits + ":<&\"'ü€🔌"

# The peer's grammars have no bound on lists this long. Its bits are therefore not the XSD's
# after the last item that the XSD allows.
_UNBOUNDED_IN_PEER = 1024


def samples(kind, item):
    """Some random messages, and then each that exercises something new of the XSD's `item`."""
    inventor, missing = _Inventor(kind), possible_cases(item)
    for number in range(_MOST_TRIES):
        message = inventor.message()
        cases = set(cases_in(document_of(message, item), item))
        if number < _AT_LEAST or cases & missing:
            yield message
        missing -= cases
        if number >= _AT_LEAST and not missing:
            return


def _full(most):
    return most - 1 if most >= _UNBOUNDED_IN_PEER else most


class _Inventor:
    """Values are often at the edge of their range. Strings often recur, but none is empty."""

    def __init__(self, kind):
        self._kind = kind
        self._rng = random.Random(kind.__name__)
        self._filled = set()  # the path of each list that has been full

    def message(self):
        self._texts = []
        self._has_full_list = False  # one is enough: nested, they would run to megabytes
        return self._invent(self._kind, "")

    def _invent(self, annotation, path):
        option = self._rng.choice([each for each in options_of(annotation) if _is_supported(each)])
        kind, *notes = get_args(option) or (option,)
        match notes:
            case [exi.Repeated(most) | exi.ListOf(most)]:
                count = self._count(most, path)
                return tuple(self._invent(get_args(kind)[0], path) for _ in range(count))
            case [exi.Integer(low=low, high=high)]:
                return kind(self._number(low, high))
            case [exi.Text(max_length=most), *_]:
                return self._text(most)
            case [exi.Binary(min_length=least, max_length=most)]:
                return self._rng.randbytes(self._number(least or 1, most))
        return self._invent_plain(kind, f"{path}/{kind.__name__}")

    def _invent_plain(self, kind, path):
        if kind is NoneType:
            return None
        if kind is exi.Rational:
            return exi.Rational(self._number(-128, 127), self._number(-32768, 32767))
        if issubclass(kind, exi.Element):
            fields = {
                name: self._invent(annotation, f"{path}.{name}")
                for name, annotation in kind.fields.items()
                if getattr(kind, name, None) != () or self._toss()  # () is absent, for a repeat
            }
            return kind(**fields)
        return self._rng.choice((False, True) if kind is bool else list(kind))

    def _toss(self):
        return self._rng.random() < 0.5

    def _count(self, most, path):
        if self._has_full_list:
            return 1
        if path in self._filled:
            return self._rng.randint(1, min(most, 3))
        self._filled.add(path)
        self._has_full_list = True
        return _full(most)

    def _number(self, low, high):
        anywhere = self._rng.randint(low, high)
        shorter = max(anywhere >> self._rng.randrange(high.bit_length()), low)
        return self._rng.choice((low, high, anywhere, shorter))

    def _text(self, most):
        earlier = [text for text in self._texts if len(text) <= most]
        if earlier and self._toss():
            return self._rng.choice(earlier)
        self._texts.append("".join(self._rng.choices(_LETTERS, k=self._number(1, most))))
        return self._texts[-1]


def _is_supported(annotation):
    return not (isinstance(annotation, type) and issubclass(annotation, exi.Unsupported))


def document_of(value, item):
    """Fields find their place in the XSD's `item` by name, so a wrong order shows."""
    match value:
        case exi.Rational():
            return {"Exponent": value.exponent, "Value": value.value}
        case exi.Element():
            given = {name: each for name, each in vars(value).items() if each not in (None, ())}
            return dict(_entry(name, each, item) for name, each in given.items())
        case tuple():
            ((child,),) = (slot.items for slot in item.slots)
            return {child.name: [document_of(each, child) for each in value]}
        case Enum():
            return next(
                name for name in item.xsd_type.enumeration if plain(name) == plain(value.name)
            )
        case bytes() if item.xsd_type.primitive_type.local_name == "hexBinary":
            return value.hex().upper()
        case bytes():
            return base64.b64encode(value).decode()
    return value


def _entry(field, value, parent):
    for slot in parent.slots:
        name = field if len(slot.items) == 1 else choice_name(type(value))
        for item in slot.items:
            if plain(_key(item)) != plain(name):
                continue
            if slot.most == 1:
                return _key(item), document_of(value, item)
            return _key(item), [document_of(each, item) for each in value]
    raise LookupError(f"{parent.name} has no place for {field}")


def _key(item):
    return item.name.removeprefix("@")


def possible_cases(item, path=""):
    """By the XSD: all that may be absent is so and is not, and all that repeats is once full."""
    cases = set()
    for slot in item.slots:
        supported = [child for child in slot.items if child.content != UNSUPPORTED]
        if slot.least == 0:
            cases.add((_place(path, slot), "absent"))
        if slot.most > 1:
            cases |= {(_place(path, slot), "full"), (_place(path, slot), "not full")}
        for child in supported:
            cases.add((f"{path}/{child.name}", "present"))
            cases |= possible_cases(child, f"{path}/{child.name}")
    return cases


def cases_in(document, item, path=""):
    for slot in item.slots:
        child = next((each for each in slot.items if _key(each) in document), None)
        if child is None:
            yield _place(path, slot), "absent"
            continue
        yield f"{path}/{child.name}", "present"
        contents = document[_key(child)] if slot.most > 1 else [document[_key(child)]]
        if slot.most > 1:
            yield _place(path, slot), "full" if len(contents) == _full(slot.most) else "not full"
        for content in contents:
            yield from cases_in(content, child, f"{path}/{child.name}")


def _place(path, slot):
    return f"{path}/{'|'.join(item.name for item in slot.items)}"
