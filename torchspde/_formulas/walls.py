"""The key `boundary`: a condition for each field, axis and side."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._bases.box import Box
from .._bases.conditions import Condition, Flux, Robin, Slope, Value
from .._bases.intervals import Dirichlet, Neumann, Periodic
from .._bases.mesh import Mesh
from .._bases.segment import Segment
from .._core import validate
from .._core.complex_pairs import Pair
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.text import find
from . import domain
from .coefficients import Operator
from .functions import COORDINATES, Formulas, OfNames
from .keys import Spec, as_list
from .linearity import reads
from .scope import Scope
from .tree import ZERO, Node, evaluate, integrals_in, names

BASES = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_CONDITIONS: dict[str, Any] = {"value": Value, "slope": Slope, "robin": Robin, "flux": Flux}
_SIDES = ("left", "right")
_OTHER_KEYS = {"dirichlet": "Write {value: ...}.", "neumann": "Write {slope: ...} or {flux: ...}."}
_OTHER_KEYS |= dict.fromkeys(
    ("top", "bottom"), "Every axis has a left and a right, so the top is {y: {right: ...}}."
)


class _Choice(NamedTuple):
    """`kind` is a basis's name, or a condition's with its `data`."""

    label: str
    kind: str
    data: Any = None


@stored_as("_Part", "formulas", "index")
class _Part:
    """The real part of one formula, or the imaginary one, as a function of a wall or a basis."""

    def __init__(self, formulas: Formulas, index: int) -> None:
        self.formulas, self.index = formulas, index

    def of_x(self, x: Tensor) -> Any:
        return self.formulas.of_x(x)[self.index]

    def of_t_x(self, t: Any, x: Tensor) -> Any:
        return self.formulas(t, x)[self.index]

    def real_of_x(self, x: Tensor) -> Any:
        (value,) = self.formulas.evaluated(x.new_zeros(()), x)
        parts = Pair.of(value)
        if (abs(parts.im + 0 * x) > 1e-14 * abs(parts.re + 0 * x)).any():
            raise InputError(
                f"The linear part's coefficient {self.as_text()} is complex beside that of the "
                "derivative, so the modes are not orthogonal. Move its imaginary part to the drift."
            )
        return parts.re

    def as_text(self) -> str:
        return self.formulas.as_text()


def _axes_named(boundary: Any, fields: Sequence[str]) -> int:
    if isinstance(boundary, list):
        return len(boundary)
    if not isinstance(boundary, Mapping) or boundary.keys() & (_CONDITIONS.keys() - set(fields)):
        return 1
    named = [COORDINATES.index(key) + 1 for key in boundary if key in COORDINATES]
    return max([1, *named, *(_axes_named(item, fields) for item in boundary.values())])


def _from_values(values: Any, fields: Sequence[str]) -> Any:
    """`boundary_values` as a `boundary`."""
    if isinstance(values, Mapping) and values.keys() <= set(fields):
        return {field: _from_values(own, ()) for field, own in values.items()}
    if not isinstance(values, list) or len(values) != 2:
        raise InputError(_ONLY_DIRICHLET)
    return {side: {"value": value} for side, value in zip(_SIDES, values, strict=True)}


_ONLY_DIRICHLET = (
    "problem.boundary_values is [left, right], for Dirichlet in 1D only. For other walls, write "
    "boundary as in {left: {slope: 0}, right: {value: 2}}."
)


class Walls:
    """`frame` is the domain with plain walls, which is all that formulas and tables need."""

    def __init__(self, spec: Spec, scope: Scope) -> None:
        self.scope, self.fields, self.boundary = scope, list(scope.fields), spec.boundary
        self.values = spec.boundary_values
        if spec.domain is not None and spec.length != Spec.length:
            raise InputError("Give either problem.domain or problem.length, not both.")
        self.cloud = domain.scattered(spec.domain, scope)
        axes = _axes_named(self.boundary, self.fields)
        self.spans = [] if self.cloud else domain.spans(spec.domain, spec.length, axes, scope)
        if self.values is not None:
            if len(self.spans) != 1 or self._chosen(0, 0, 0)[1:] != ("dirichlet", None):
                raise InputError(_ONLY_DIRICHLET)
            self.boundary = _from_values(self.values, self.fields)
        periodic = [self._is_periodic(axis) for axis in range(len(self.spans))]
        plain = zip([Periodic if each else Dirichlet for each in periodic], self.spans, strict=True)
        self.frame = Box(*[self.cloud] if self.cloud else [k(n, origin=at) for k, (at, n) in plain])

    def _chosen(self, field: int, axis: int, side: int) -> _Choice:
        """What is not listed has the value 0."""
        spec, label, count = self.boundary, "problem.boundary", len(self.spans)
        levels: dict[str, Sequence[str]] = {"field": self.fields}
        levels |= {} if self.cloud else {"axis": COORDINATES[:count], "side": _SIDES}
        picks = {"field": field, "axis": axis, "side": side}
        while isinstance(spec, list | Mapping):
            if isinstance(spec, list):
                if "axis" not in levels or len(spec) not in (1, count):
                    raise InputError(
                        f"{label} and problem.length must list the same number of axes."
                    )
                spec, _ = spec[axis % len(spec)], levels.pop("axis") if len(spec) > 1 else None
                continue
            level = next(
                (name for name, keys in levels.items() if spec and spec.keys() <= {*keys}), None
            )
            if level is None:
                return self._condition_named(label, spec, levels)
            if level == "side" and "axis" in levels and count > 1:
                raise InputError(
                    f"{label} does not say which axis has these sides. Nest it by axis, as in "
                    "{x: {left: {value: 1}, right: {value: 0}}, y: neumann}."
                )
            key = levels.pop(level)[picks[level]]
            spec, label = spec.get(key, "dirichlet"), f"{label}.{key}"
        if isinstance(spec, int | float) and not isinstance(spec, bool):
            raise InputError(f"{label}={spec} does not say what it fixes: write {{value: {spec}}}.")
        return _Choice(label, find(label, spec, BASES))

    def _condition_named(
        self, label: str, spec: Mapping[str, Any], levels: Mapping[str, Any]
    ) -> _Choice:
        for key in spec:
            if hint := _OTHER_KEYS.get(str(key).lower()):
                raise InputError(f"{label} has the key {key}. {hint}")
            validate.choice(
                f"{label}: key", key, [*_CONDITIONS, *itertools.chain(*levels.values())]
            )
        if len(spec) != 1:
            raise InputError(
                f"{label} has the keys {', '.join(spec) or 'none'}. Give one of value, slope, "
                "robin and flux, or nest by one of field, axis and side at a time. On the "
                f"command line, change a wall's kind as in '{label}={{slope: 0}}'."
            )
        ((kind, data),) = spec.items()
        return _Choice(f"{label}.{kind}", kind, data)

    def _is_periodic(self, axis: int) -> bool:
        each = itertools.product(range(len(self.fields)), range(2))
        answers = {self._chosen(field, axis, side).kind == "periodic" for field, side in each}
        if len(answers) > 1:
            raise InputError(
                f"problem.boundary makes {COORDINATES[axis]} periodic at one side or for one field "
                "only. Make it periodic for all, or for none."
            )
        return answers.pop()

    def _part(self, tree: Node, index: int = 0) -> _Part:
        tensors = self.scope.tensors(tree)
        return _Part(Formulas([tree], (), self.frame, tensors, self.scope.is_complex), index)

    def _data(self, label: str, text: Any, index: int) -> Any:
        if isinstance(text, Mapping):
            raise InputError(
                f"{label} takes a formula. Name a table along the wall under parameters. For one "
                "in time, build the wall in Python, as in ts.Value(lambda t: table(t))."
            )
        variables = ["t", *COORDINATES[: self.frame.coordinates]]
        tree = self.scope.parse(label, text, variables, self.fields)
        if reads(tree, self.fields):
            raise InputError(
                f"{label} reads a field, but a wall's data cannot. For a condition that is linear "
                "in the field, write {robin: [a, b, g]}."
            )
        if integrals_in(tree):
            raise InputError(f"{label} cannot hold an integral. Give a formula in t and x.")
        if not names(tree):
            value = Pair.of(evaluate(tree, {}))
            return float(value.im if index else value.re)
        part = self._part(tree, index)
        return part.of_t_x if "t" in names(tree) else part.of_x

    def _number(self, label: str, text: Any) -> Any:
        tree = self.scope.parse(label, text)
        if isinstance(value := evaluate(tree, tensors := self.scope.tensors(tree)), Pair):
            raise InputError(f"{label}: a and b must be real.")
        return OfNames(tree, [], tensors) if names(tree) else value

    def _condition(self, choice: _Choice, index: int, robins: dict[str, list[Any]]) -> Condition:
        label, kind, data = choice
        if kind in BASES:
            return Slope() if kind == "neumann" else Value()
        if kind != "robin":
            return _CONDITIONS[kind](self._data(label, data, index))
        if not isinstance(data, list) or len(data) != 3:
            raise InputError(
                f"{label}={data!r} is not valid: give [a, b, g] for a*u + b*du/dn = g."
            )
        # Fields that share a Robin wall must be seen to share its numbers.
        a, b = robins.setdefault(repr(data[:2]), [self._number(label, text) for text in data[:2]])
        return Robin(a, b, self._data(label, data[2], index))

    def has_flux(self, field: int) -> bool:
        each = itertools.product(range(len(self.spans) or 1), range(2))
        return any(self._chosen(field, *where).kind == "flux" for where in each)

    def _on_cloud(self, conditions: Callable[[int, int], list[Condition]]) -> Box | list[Box]:
        cloud = self.cloud
        if self.boundary == Spec.boundary and not (
            self.scope.is_complex and isinstance(cloud, Mesh)
        ):
            return Box(cloud)
        kinds = {self._chosen(field, 0, 0).kind for field in range(len(self.fields))}
        if not isinstance(cloud, Mesh) or not cloud.wall.is_zero or "periodic" in kinds:
            raise InputError(
                f"problem.boundary={self.boundary!r} does not fit this domain. An Eigenbasis, or a "
                "Mesh with data of its own, has its walls already, and no mesh is periodic."
            )
        if self.boundary == Spec.boundary:
            return Box(cloud)
        walls = [wall for field in range(len(self.fields)) for wall in conditions(field, 0)[::2]]
        return [Box(domain.with_wall(cloud, wall)) for wall in walls]

    def basis(self, operators: Sequence[Operator | None]) -> Box | list[Box]:
        """One for all fields, or one for each real field."""
        parts, robins = range(1 + self.scope.is_complex), {}  # type: ignore[var-annotated]

        def conditions(field: int, axis: int) -> list[Condition]:
            """Of each part, the left one and the right one."""
            choices = [self._chosen(field, axis, side) for side in range(2)]
            return [self._condition(choice, part, robins) for part in parts for choice in choices]

        if self.cloud:
            return self._on_cloud(conditions)
        if not any(operators) and (simple := self._simple()) is not None:
            return simple
        functions = {operator: self._functions(operator) for operator in operators}
        boxes = []
        for field, operator in enumerate(operators):
            each = []
            for axis, (start, length) in enumerate(self.spans):
                periodic = self.frame.extents[axis][2]
                walls: Any = [None] * 4 if periodic else conditions(field, axis)
                options = functions[operator] | {"periodic": periodic}
                each.append(
                    [
                        Segment(start, start + length, *walls[2 * p : 2 * p + 2], **options)
                        for p in parts
                    ]
                )
            boxes += [Box(*axes) for axes in zip(*each, strict=True)]
        return boxes

    def _functions(self, operator: Operator | None) -> dict[str, Any]:
        trees = {} if operator is None else operator._asdict()
        return {name: self._part(tree).real_of_x for name, tree in trees.items() if tree != ZERO}

    def _simple(self) -> Box | None:
        """Where each axis has one kind for all, and any values are two plain numbers."""
        axes = []
        for axis, (start, length) in enumerate(self.spans):
            each = itertools.product(range(len(self.fields)), range(2))
            kinds = {self._chosen(field, axis, side).kind for field, side in each}
            if isinstance(self.values, list) and not self.scope.is_complex:
                ends = [self._data("problem.boundary_values", text, 0) for text in self.values]
                if all(isinstance(end, float) for end in ends):
                    return Box(Dirichlet(length, *ends, origin=start))
            if len(kinds) > 1 or not kinds <= BASES.keys():
                return None
            axes.append(BASES[kinds.pop()](length, origin=start))
        return Box(*axes)

    def noise_basis(self, label: str, kinds: Any) -> Box:
        listed = [BASES[find(label, kind, BASES)] for kind in as_list(kinds)]
        if self.cloud:
            raise InputError(
                f"{label} needs an interval or a box. On a mesh or an Eigenbasis the noise has the "
                "domain's own modes, so leave it out."
            )
        if len(listed) not in (1, len(self.spans)):
            raise InputError(f"{label} and problem.length must list the same number of axes.")
        each = zip(itertools.cycle(listed), self.spans)
        return Box(*(kind(length, origin=start) for kind, (start, length) in each))
