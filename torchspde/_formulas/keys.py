"""The keys of an equation in formulas, with their defaults."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .._core import validate
from .._core.errors import InputError

_OTHER_NAMES = {"T": "t_final", "t_end": "t_final", "time": "t_final", "L": "length"}
_OTHER_NAMES |= {"u0": "initial", "ic": "initial", "bc": "boundary", "basis": "boundary"}


@dataclasses.dataclass(frozen=True)
class Spec:
    boundary: Any = "dirichlet"
    length: Any = 1.0
    boundary_values: Any = None
    fields: Any = "u"
    parameters: Any = None
    linear: Any = "lap"
    drift: Any = None
    diffusion: Any = None
    noise: Any = None
    initial: Any = 0
    t_final: Any = 1.0
    calculus: Any = "ito"
    regularity: Any = None
    domain: Any = None
    complex: Any = None
    correlation: Any = None


KEYS = tuple(field.name for field in dataclasses.fields(Spec))


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def each_field(
    key: str, value: Any, fields: Sequence[str], missing: Any = 0
) -> list[tuple[str, Any]]:
    """A label and a setting for each field, from one for all or a mapping by field."""
    label = f"problem.{key}"
    if not isinstance(value, dict):
        return [(label, missing if value is None else value)] * len(fields)
    for name in value:
        validate.choice(f"{label}: field", name, fields)
    return [(f"{label}.{name}", value.get(name, missing)) for name in fields]


def key_meant(key: Any) -> str | None:
    """The equation's key that `key` is, or is a usual name for."""
    return key if key in KEYS else _OTHER_NAMES.get(key)


def checked(label: str, content: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """`content`, if it is a mapping with no other keys than these."""
    if not isinstance(content, Mapping):
        wanted = "names with values, as in {nu: 0.1}" if keys is None else ", ".join(keys)
        raise InputError(f"{label}={content!r} is not valid: give a mapping of {wanted}.")
    for key in content:
        if keys is not None and key not in keys:
            meant = key_meant(key)
            hint = f"Write {meant}." if meant in keys else validate.suggestion(key, keys)
            raise InputError(f"{label}.{key} is not a setting. {hint}")
    return dict(content)
