"""The names under which keys and pickles know our classes, whatever the code calls them today."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

Class = TypeVar("Class", bound=type)


class StoredForm(NamedTuple):
    """A class's stored name, and for each stored field the attribute or property that holds it."""

    name: str
    fields: Mapping[str, str]


_FORMS: dict[type, StoredForm] = {}


def stored_as(name: str, /, *fields: str, **renamed: str) -> Callable[[Class], Class]:
    """Declare how a class is stored. Once released, its name and its fields never change.

    A key hashes `name` in place of the class's own, and the attributes `fields`. In `renamed`,
    each stored field names the attribute or property to read it from. A pickle that holds `name`
    opens as this class.
    """

    def declare(cls: Class) -> Class:
        _FORMS[cls] = StoredForm(name, {field: field for field in fields} | renamed)
        return cls

    return declare


def is_declared(cls: type) -> bool:
    return cls in _FORMS


def stored_name(cls: type) -> str:
    return _FORMS[cls].name if cls in _FORMS else cls.__name__


def stored_fields(cls: type) -> dict[str, str]:
    """The attribute that holds each field which `cls` or one of its bases declares."""
    fields: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        if base in _FORMS:
            fields.update(_FORMS[base].fields)
    return fields


def declared_classes() -> dict[str, type]:
    """Each declared class, by its stored name."""
    return {form.name: cls for cls, form in _FORMS.items()}
