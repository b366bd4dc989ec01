"""The key `boundary`, which nests by field, axis and side, as one choice for each wall."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._bases.conditions import Flux, Robin, Slope, Value
from .._bases.intervals import Dirichlet, Neumann, Periodic
from .._core import validate
from .._core.errors import InputError
from .._core.text import find
from .._operators.derivatives import COORDINATES

BASES = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
CONDITIONS: dict[str, Any] = {"value": Value, "slope": Slope, "robin": Robin, "flux": Flux}
ONLY_DIRICHLET = (
    "problem.boundary_values is [left, right], for Dirichlet in 1D only. For other walls, write "
    "boundary as in {left: {slope: 0}, right: {value: 2}}."
)
# The kind of a wall that gives both, as one of a fourth-order equation may.
SLOPE_AND_FLUX = "slope and flux"
_SIDES = ("left", "right")
_OTHER_KEYS = {"dirichlet": "Write {value: ...}.", "neumann": "Write {slope: ...} or {flux: ...}."}
_OTHER_KEYS |= dict.fromkeys(
    ("top", "bottom"), "Every axis has a left and a right, so the top is {y: {right: ...}}."
)


class _NotGiven(str):
    """A default that can be told from the same word when a user has typed it."""


DEFAULT_BOUNDARY: str = _NotGiven("dirichlet")


class WallChoice(NamedTuple):
    """What one wall is: `kind` is the name of a basis, or that of a condition with its `data`."""

    label: str
    kind: str
    data: object = None


def axes_named(boundary: object, fields: Sequence[str]) -> int:
    """How many axes a `boundary` speaks of."""
    if isinstance(boundary, list):
        return len(boundary)
    if not isinstance(boundary, Mapping) or boundary.keys() & (CONDITIONS.keys() - set(fields)):
        return 1
    named = [COORDINATES.index(key) + 1 for key in boundary if key in COORDINATES]
    return max([1, *named, *(axes_named(item, fields) for item in boundary.values())])


def from_values(values: object, fields: Sequence[str]) -> dict[str, object]:
    """`boundary_values` as a `boundary`."""
    if isinstance(values, Mapping) and values.keys() <= set(fields):
        return {field: from_values(own, ()) for field, own in values.items()}
    if not isinstance(values, list) or len(values) != 2:
        raise InputError(ONLY_DIRICHLET)
    return {side: {"value": value} for side, value in zip(_SIDES, values, strict=True)}


class WallChoices:
    """Looks walls up in a `boundary`. A mesh has no names of `axes`: its one wall has no side."""

    def __init__(self, boundary: object, fields: Sequence[str], axes: Sequence[str]) -> None:
        self._boundary = boundary
        self._fields = fields
        self._names = axes
        self._axes = len(axes)

    def at(self, field: int, axis: int, side: int) -> WallChoice:
        """A wall that is not listed has the value 0."""
        spec = self._boundary
        label = "problem.boundary"
        # The levels of nesting that are still open, with their keys.
        levels: dict[str, Sequence[str]] = {"field": self._fields}
        if self._axes:
            levels |= {"axis": self._names, "side": _SIDES}
        wanted = {"field": field, "axis": axis, "side": side}
        while isinstance(spec, list | Mapping):
            if isinstance(spec, list):
                if "axis" not in levels or len(spec) not in (1, self._axes):
                    raise InputError(
                        f"{label} and problem.length must list the same number of axes."
                    )
                if len(spec) > 1:
                    del levels["axis"]
                spec = spec[axis % len(spec)]
                continue
            fitting = [name for name, keys in levels.items() if spec and spec.keys() <= set(keys)]
            if not fitting:
                return _condition_named(label, spec, levels)
            level = fitting[0]
            if level == "side" and "axis" in levels and self._axes > 1:
                raise InputError(
                    f"{label} does not say which axis has these sides. Nest it by axis, as in "
                    "{x: {left: {value: 1}, right: {value: 0}}, y: neumann}."
                )
            key = levels.pop(level)[wanted[level]]
            spec = spec.get(key, "dirichlet")
            label = f"{label}.{key}"
        if isinstance(spec, int | float) and not isinstance(spec, bool):
            raise InputError(f"{label}={spec} does not say what it fixes: write {{value: {spec}}}.")
        return WallChoice(label, find(label, spec, BASES))

    def kinds(self, axis: int) -> set[str]:
        """Those at both walls of an axis, for all fields."""
        walls = itertools.product(range(len(self._fields)), range(2))
        return {self.at(field, axis, side).kind for field, side in walls}

    def is_periodic(self, axis: int) -> bool:
        kinds = self.kinds(axis)
        if "periodic" in kinds and len(kinds) > 1:
            raise InputError(
                f"problem.boundary makes {self._names[axis]} periodic at one side or for one field "
                "only. Make it periodic for all, or for none."
            )
        return "periodic" in kinds


def _condition_named(
    label: str, spec: Mapping[str, object], levels: Mapping[str, Sequence[str]]
) -> WallChoice:
    for key in spec:
        if str(key).lower() in _OTHER_KEYS:
            raise InputError(f"{label} has the key {key}. {_OTHER_KEYS[str(key).lower()]}")
        validate.choice(f"{label}: key", key, [*CONDITIONS, *itertools.chain(*levels.values())])
    if spec.keys() == {"slope", "flux"}:
        return WallChoice(label, SLOPE_AND_FLUX, spec)
    if len(spec) != 1:
        raise InputError(
            f"{label} has the keys {', '.join(spec) or 'none'}. Give one of value, slope, "
            "robin and flux, or nest by one of field, axis and side at a time. On the "
            f"command line, change a wall's kind as in '{label}={{slope: 0}}'."
        )
    ((kind, data),) = spec.items()
    return WallChoice(f"{label}.{kind}", kind, data)
