"""Random messages that keep to their declarations."""

from types import NoneType, UnionType
from typing import Union, get_args, get_origin

from evcell_drivers.iso15118 import exi, v2gtp
from evcell_drivers.iso15118.exi import Element, Rational

KINDS = [kind for schema in v2gtp.SCHEMAS.values() for kind in schema.roots.values()]


def invent(rng, annotation):
    """A random value of a declared type, often at the edge of its range."""
    if get_origin(annotation) in (Union, UnionType):
        options = [each for each in get_args(annotation) if not unsupported(each)]
        return invent(rng, rng.choice(options))
    kind, *notes = get_args(annotation) or (annotation,)
    match notes:
        case [exi.Repeated(most) | exi.ListOf(most)]:
            count = rng.choice((1, 2, most if most <= 20 else 3))
            return tuple(invent(rng, get_args(kind)[0]) for _ in range(count))
        case [exi.Integer(low=low, high=high)]:
            return kind(rng.choice((low, high, rng.randint(low, high))))
        case [exi.Text(max_length=most), *_]:
            return "".join(rng.choices("aZ9:ü€🔌", k=rng.choice((0, 1, most))))
        case [exi.Binary(max_length=most, min_length=least)]:
            return rng.randbytes(rng.choice((least, most)))
    return invent_unannotated(rng, kind)


def invent_unannotated(rng, kind):
    if kind is NoneType:
        return None
    if kind is Rational:
        exponent = rng.choice((-128, 0, 127, rng.randint(-128, 127)))
        return Rational(exponent, rng.choice((-32768, -1, 0, 127, 128, 32767)))
    if issubclass(kind, Element):
        return kind(**{name: invent(rng, field) for name, field in kind.fields.items()})
    return rng.choice((False, True) if kind is bool else list(kind))


def unsupported(annotation):
    return isinstance(annotation, type) and issubclass(annotation, exi.Unsupported)
