"""The keys of an equation in formulas, with their defaults."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from .._core import validate
from .._core.errors import InputError
from .boundary import DEFAULT_BOUNDARY

_OTHER_NAMES = {"T": "t_final", "t_end": "t_final", "time": "t_final", "L": "length"}
_OTHER_NAMES |= {"u0": "initial", "ic": "initial", "bc": "boundary", "basis": "boundary"}


@dataclasses.dataclass(frozen=True)
class Spec:
    """An equation's keys as they were given, and not yet checked. `equation` describes them."""

    boundary: Any = DEFAULT_BOUNDARY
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
    define: Any = None
    functions: Any = None
    bounds: Any = None
    jumps: Any = None


KEYS = tuple(field.name for field in dataclasses.fields(Spec))


class Setting(NamedTuple):
    """What was `given` for a key, and the `label` by which errors call it."""

    label: str
    given: Any


def as_list(value: object) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def each_field(
    key: str, value: object, fields: Sequence[str], missing: object = 0
) -> list[Setting]:
    """The setting of each field, from one for all or a mapping by field."""
    label = f"problem.{key}"
    if not isinstance(value, dict):
        return [Setting(label, missing if value is None else value)] * len(fields)
    for name in value:
        validate.choice(f"{label}: field", name, fields)
    return [Setting(f"{label}.{name}", value.get(name, missing)) for name in fields]


def key_meant(key: object) -> str | None:
    """The equation's key that `key` is, or is a usual name for."""
    return str(key) if key in KEYS else _OTHER_NAMES.get(str(key))


def checked(label: str, content: object, keys: Collection[str] | None = None) -> dict[str, Any]:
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
