"""The base of the message classes."""

from typing import Any, ClassVar, NoReturn, dataclass_transform


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Element:
    """A subclass behaves as a frozen, keyword-only dataclass.

    Real dataclasses would generate code for some ninety classes at every import.
    """

    fields: ClassVar[dict[str, Any]] = {}  # annotations by name, inherited ones first
    required: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        cls.fields = cls.fields | cls.__annotations__
        cls.required = frozenset(name for name in cls.fields if not hasattr(cls, name))

    def __init__(self, **values: Any) -> None:
        if not self.required <= values.keys() <= self.fields.keys():
            names = (self.required - values.keys()) | (values.keys() - self.fields.keys())
            raise TypeError(f"{type(self).__name__}: missing or unknown fields {sorted(names)}")
        vars(self).update(values)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            getattr(self, name) == getattr(other, name) for name in self.fields
        )

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({values})"


class Unsupported(Element):
    """An element that takes up an event code, but that we neither read nor write."""
