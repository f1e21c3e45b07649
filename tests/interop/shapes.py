"""The shape of a message, read once from the peer's XSDs and once from our declarations."""

from dataclasses import dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Union, get_args, get_origin

import xmlschema
from xmlschema.validators import XsdElement

from evcell_drivers.iso15118 import exi
from evcell_drivers.iso15118.messages import common, dc, handshake
from interop.peers import package_folder

XSD_FILES = {
    handshake.SCHEMA: "V2G_CI_AppProtocol.xsd",
    common.SCHEMA: "iso15118_20/V2G_CI_CommonMessages.xsd",
    dc.SCHEMA: "iso15118_20/V2G_CI_DC.xsd",
}
SCHEMA_OF = {kind: schema for schema in XSD_FILES for kind in schema.roots.values()}

# Where we depart from the XSDs, on purpose.
UNSUPPORTED = "unsupported"
_NOT_IMPLEMENTED = {"Signature", "PnC_AReqAuthorizationMode"}  # both are Plug & Charge
_LONGEST_ID = 255  # xs:ID has no bound, and a decoder needs one

# A member of a choice goes by the name of its class, but for these.
_CHOICE_NAMES = {
    "bool": "boolValue",
    "int": "intValue",
    "str": "finiteString",
    "Rational": "rationalNumber",
}
_ANY_NAME = "*"


@dataclass(frozen=True)
class Item:
    """An element, or with a leading @ an attribute. A simple type is described in words."""

    name: str
    content: "tuple[Slot, ...] | str"
    xsd_type: object = None

    @property
    def slots(self):
        return () if isinstance(self.content, str) else self.content


@dataclass(frozen=True)
class Slot:
    """A place in a sequence. Several items are a choice, in the order of their event codes."""

    least: int
    most: int
    items: tuple[Item, ...]


def plain(name):
    """What is left of a name in any spelling."""
    return name.replace("_", "").lower()


def choice_name(kind):
    return _CHOICE_NAMES.get(kind.__name__, kind.__name__)


def options_of(annotation):
    is_union = get_origin(annotation) in (Union, UnionType)
    return get_args(annotation) if is_union else (annotation,)


def differences(ours, theirs, path=""):
    """Each way in which a declared item is not the specified one."""
    path += f"/{theirs.name}"
    if ours.name != _ANY_NAME and plain(ours.name) != plain(theirs.name):
        yield f"{path}: is named {ours.name}"
    elif isinstance(ours.content, str) or isinstance(theirs.content, str):
        if ours.content != theirs.content:
            yield f"{path}: is {ours.content}, and should be {theirs.content}"
    elif _widths(ours) != _widths(theirs):
        yield f"{path}: has choices of {_widths(ours)}, and should have {_widths(theirs)}"
    else:
        for our, their in zip(ours.slots, theirs.slots, strict=True):
            if (our.least, our.most) != (their.least, their.most):
                yield f"{path}/{their.items[0].name}: occurs {our.least} to {our.most} times"
            for pair in zip(our.items, their.items, strict=True):
                yield from differences(*pair, path)


def _widths(item):
    return [len(slot.items) for slot in item.slots]


# From the XSDs


@cache
def xsd_of(schema):
    folder = package_folder() / "shared" / "schemas"
    # The wheel's xmldsig is not where the others look for it. Nothing may be fetched.
    moved = {"xmldsig-core-schema.xsd": str(folder / "xmldsig-core-schema.xsd")}
    return xmlschema.XMLSchema(
        folder / XSD_FILES[schema],
        uri_mapper=lambda uri: moved.get(Path(uri).name, uri),
        allow="local",
    )


def global_elements(schema):
    """Of the schema and its imports, in EXI's order."""
    elements = xsd_of(schema).maps.elements.values()
    own = (each for each in elements if each.target_namespace != xmlschema.names.XSD_NAMESPACE)
    return sorted(own, key=_exi_order)


def specified(schema, name):
    (element,) = (each for each in global_elements(schema) if plain(each.local_name) == plain(name))
    return _specified_item(element)


def _exi_order(component):
    return component.local_name, component.target_namespace


def _specified_item(element):
    name, xsd_type = element.local_name, element.type
    if name in _NOT_IMPLEMENTED or (xsd_type.is_complex() and xsd_type.abstract):
        return Item(name, UNSUPPORTED)
    if xsd_type.is_simple():
        return Item(name, _specified_simple(xsd_type), xsd_type)
    attributes = (
        Slot(
            int(each.use == "required"),
            1,
            (Item(f"@{each.local_name}", _specified_simple(each.type), each.type),),
        )
        for each in sorted(xsd_type.attributes.values(), key=_exi_order)
    )
    return Item(name, (*attributes, *_specified_slots(xsd_type.content)))


def _specified_slots(particle):
    if isinstance(particle, XsdElement):
        head = particle.ref or particle
        members = sorted([head, *head.iter_substitutes()], key=_exi_order)
        yield Slot(*particle.occurs, tuple(map(_specified_item, members)))
    elif particle.model == "choice":
        assert all(member.occurs == (1, 1) for member in particle)
        yield Slot(*particle.occurs, tuple(map(_specified_item, particle)))
    else:
        assert (particle.model, particle.occurs) == ("sequence", (1, 1))
        for child in particle:
            yield from _specified_slots(child)


def _specified_simple(xsd_type):
    if xsd_type.enumeration:
        return _one_of(xsd_type.enumeration)
    match xsd_type.primitive_type.local_name:
        case "boolean":
            return "boolean"
        case "decimal":
            return f"integer {xsd_type.min_value} to {xsd_type.max_value}"
        case "hexBinary" | "base64Binary":
            return f"binary {xsd_type.min_length or 0} to {xsd_type.max_length}"
        case "string" | "anyURI":
            most = _LONGEST_ID if xsd_type.local_name == "ID" else xsd_type.max_length
            return f"text {xsd_type.min_length or 0} to {most}"
    raise NotImplementedError(xsd_type)


def _one_of(names):
    return f"one of {', '.join(map(plain, names))}"


# From our declarations


def declared(kind):
    return _declared_item(kind.__name__, kind)


def _declared_item(name, annotation):
    kind, *notes = get_args(annotation) or (annotation,)
    match notes:
        case [exi.ListOf(most)]:  # we do not name the child of a list
            return Item(name, (Slot(1, most, (_declared_item(_ANY_NAME, get_args(kind)[0]),)),))
        case [coding, exi.ATTRIBUTE]:
            return Item(f"@{name}", _declared_simple(coding))
        case [coding]:
            return Item(name, _declared_simple(coding))
    return Item(name, _declared_content(kind))


def _declared_simple(coding):
    match coding:
        case exi.Integer(low=low, high=high):
            return f"integer {low} to {high}"
        case exi.Binary(min_length=least, max_length=most):
            return f"binary {least} to {most}"
        case exi.Text(max_length=most):
            return f"text 0 to {most}"
    raise NotImplementedError(coding)


def _declared_content(kind):
    if kind is bool:
        return "boolean"
    if kind is exi.Rational:  # its coding is written by hand, so only the codec test can judge it
        exponent = Item("exponent", "integer -128 to 127")
        return Slot(1, 1, (exponent,)), Slot(1, 1, (Item("value", "integer -32768 to 32767"),))
    if issubclass(kind, Enum):
        return _one_of(member.name for member in kind)
    if issubclass(kind, exi.Unsupported):
        return UNSUPPORTED
    return tuple(_declared_slot(kind, name) for name in kind.fields)


def _declared_slot(kind, name):
    annotation, most = kind.fields[name], 1
    match get_args(annotation):
        case (items, exi.Repeated(most)):
            annotation = get_args(items)[0]
    options = [option for option in options_of(annotation) if option is not NoneType]
    names = [name] if len(options) == 1 else map(_option_name, options)
    return Slot(int(name in kind.required), most, tuple(map(_declared_item, names, options)))


def _option_name(annotation):
    kind, *_ = get_args(annotation) or (annotation,)
    return _ANY_NAME if kind is dc.AbstractControlMode else choice_name(kind)
