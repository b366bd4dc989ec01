"""An equation's basis, from its domain, its walls and the coefficients of its linear part."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import cast

from .._bases.box import Box, domain_of
from .._bases.conditions import Condition, Robin, Slope, Value
from .._bases.cylinder import CYLINDER_WALLS
from .._bases.domain import Domain
from .._bases.enriched import EnrichedSegment
from .._bases.intervals import Dirichlet, Neumann, Periodic
from .._bases.mesh import Mesh
from .._bases.point_basis import PointBasis
from .._bases.segment import Segment
from .._core.complex_pairs import Pair, Real
from .._core.errors import InputError
from .._core.text import find
from .._operators.derivatives import COORDINATES
from . import domain, grammar
from .boundary import (
    BASES,
    CONDITIONS,
    DEFAULT_BOUNDARY,
    ONLY_DIRICHLET,
    WallChoice,
    WallChoices,
    axes_named,
    from_values,
)
from .coefficients import VariableOperator
from .context import IntegralRule
from .evaluation import FormulaValue, evaluate
from .flux_walls import FieldAxis
from .formula_part import PartOfFormula
from .functions import Formulas, FunctionOfNames
from .keys import Spec, as_list
from .living_data import LivingCondition, LivingData
from .living_walls import LivingWalls
from .missing_slope import WallPlace
from .scope import Scope
from .tree import ONE, ZERO, Derivative, Integral, Node, contains

WallFunction = Callable[..., FormulaValue]


class Walls:
    """The domain and the walls of an equation.

    Attributes:
        frame: The domain with plain walls, which is all that formulas and tables need.
    """

    def __init__(self, spec: Spec, scope: Scope) -> None:
        if spec.domain is not None and spec.length != Spec.length:
            raise InputError("Give either problem.domain or problem.length, not both.")
        self._scope = scope
        self._fields = list(scope.fields)
        self._boundary = spec.boundary
        self._values = spec.boundary_values
        self._whole_basis = domain.whole_basis(spec.domain, scope)
        self._spans: list[domain.Span] = []
        if self._whole_basis is None:
            axes = axes_named(self._boundary, self._fields)
            self._spans = domain.spans(spec.domain, spec.length, axes, scope)
        self._choices = WallChoices(self._boundary, self._fields, COORDINATES[: len(self._spans)])
        if self._values is not None:
            if len(self._spans) != 1 or self._choices.at(0, 0, 0).kind != "dirichlet":
                raise InputError(ONLY_DIRICHLET)
            self._boundary = from_values(self._values, self._fields)
            self._choices = WallChoices(self._boundary, self._fields, COORDINATES[:1])
        plain_axes = [
            (Periodic if self._choices.is_periodic(axis) else Dirichlet)(length, origin=start)
            for axis, (start, length) in enumerate(self._spans)
        ]
        plain = self._whole_basis or Box(*plain_axes)
        if domain.is_cylinder(plain) and self._boundary is not DEFAULT_BOUNDARY:
            self._choices = WallChoices(self._boundary, self._fields, CYLINDER_WALLS)
            line = Periodic if self._choices.is_periodic(1) else Dirichlet
            plain = domain.with_walls(plain, Value(), line)
        self.frame = domain_of(plain)
        # Fields that share a Robin wall must be seen to share its numbers, which are kept here.
        self._robin_numbers: dict[str, list[Real | FunctionOfNames]] = {}
        self._diffusivities: Mapping[FieldAxis, Node] = {}
        self._living_data = LivingData(scope, self.frame, self._robin)
        self._contact_angles: Collection[WallPlace] = ()
        self._peclet_numbers: Mapping[WallPlace, float] = {}
        self._living: dict[WallPlace, LivingCondition] = {}

    def _living_conditions(self) -> dict[WallPlace, LivingCondition]:
        """Those of the walls whose data read the fields or the noise."""
        found = {}
        axes = range(max(len(self._spans), 1))
        for place in itertools.product(range(len(self._fields)), axes, range(2)):
            place = WallPlace(*place)
            diffusivity = self._diffusivities.get(FieldAxis(place.field, place.axis))
            living = self._living_data.read(self._choices.at(*place), place, diffusivity)
            if living is not None:
                living = living._replace(peclet=self._peclet_numbers.get(place, 0.0))
                found[place] = living.closed() if place in self._contact_angles else living
        return found

    def living_walls(self, domain: Domain) -> LivingWalls | None:
        """The terms that stand for such data on the `domain` of its `basis`, if there are any."""
        walls = {place: living.wall for place, living in self._living.items()}
        return LivingWalls(walls, self._scope, domain, self._living_data.noises) if walls else None

    def close(self, contact_angles: Collection[WallPlace]) -> None:
        """From now on, let nothing cross these living slopes."""
        self._contact_angles = contact_angles

    def note_inflows(self, peclet_numbers: Mapping[WallPlace, float]) -> None:
        """From now on, let these living walls tell a run the Péclet number of their inflow."""
        self._peclet_numbers = peclet_numbers

    def basis(self, operators: Sequence[VariableOperator | None]) -> Box | list[Box]:
        """One for all fields, or one for each real field."""
        if domain.is_cylinder(self._whole_basis):
            return self._of_cylinder(self._whole_basis)
        if isinstance(self._whole_basis, Box):
            if self._boundary != Spec.boundary:
                raise InputError(
                    f"problem.boundary={self._boundary!r} does not fit a sphere, which has no "
                    "walls. Leave it out."
                )
            return self._whole_basis
        self._living = self._living_conditions()
        if self._whole_basis is not None:
            return self._with_own_points(self._whole_basis)
        simple = None if any(operators) or self._living else self._sines_and_cosines()
        if simple is not None:
            return simple
        coefficients = {operator: self._coefficients(operator) for operator in operators}
        axes = range(len(self._spans))
        return [
            Box(*(self._segment(field, part, axis, coefficients[operator]) for axis in axes))
            for field, operator in enumerate(operators)
            for part in range(self._scope.parts)
        ]

    def take_fluxes_as_slopes(self, diffusivities: Mapping[FieldAxis, Node]) -> None:
        """From now on, give these walls the slope at which −D·∂u/∂n is their flux."""
        self._diffusivities = diffusivities

    def has_plain_dirichlet(self, field: int) -> bool:
        """Whether all of a field's walls are "dirichlet", by that word or by being left out."""
        basis = self._whole_basis
        if domain.is_cylinder(basis):
            # Of its walls, the side alone is judged.
            basis = cast(Mesh, basis.axes[0])
        if basis is not None:
            is_held = isinstance(basis, Mesh) and basis._robin is None and basis.wall.is_zero
            return is_held and self._choices.at(field, 0, 0).kind == "dirichlet"
        walls = itertools.product(range(len(self._spans)), range(2))
        kinds = {self._choices.at(field, axis, side).kind for axis, side in walls}
        return kinds - {"periodic"} == {"dirichlet"}

    def _segment(
        self, field: int, part: int, axis: int, coefficients: Mapping[str, Callable[..., Real]]
    ) -> Segment:
        start, length = self._spans[axis]
        if self.frame.extents[axis].periodic:
            return Segment(start, start + length, None, None, periodic=True, **coefficients)
        left, right = (self._end(FieldAxis(field, axis), side, part) for side in range(2))
        # Every field that is free there gets the tail, so that coupled ones keep equal modes.
        living = {place.side for place in self._living if place.axis == axis}
        sides = tuple(
            s for s in sorted(living) if (left, right)[s]._robin_form().coefficient is not None
        )
        kind = EnrichedSegment if sides else Segment
        segment = kind(start, start + length, left, right, periodic=False, **coefficients)
        if isinstance(segment, EnrichedSegment):
            segment.sides = sides
        return segment

    def _end(self, place: FieldAxis, side: int, part: int) -> Condition:
        living = self._living.get(WallPlace(*place, side))
        if living is not None:
            return living.condition()
        choice = self._choices.at(place.field, place.axis, side)
        diffusivity = self._diffusivities.get(place)
        if choice.kind != "flux" or diffusivity is None:
            return self._condition(choice, part)
        flux_per_slope = diffusivity if side == 0 else -diffusivity
        return Slope(self._data(choice.label, choice.data, part, flux_per_slope))

    def _sines_and_cosines(self) -> Box | None:
        """The basis, if each axis has one kind for all, and any values are two plain numbers."""
        if isinstance(self._values, list) and not self._scope.is_complex:
            left, right = (self._data("problem.boundary_values", text, 0) for text in self._values)
            if isinstance(left, float) and isinstance(right, float):
                start, length = self._spans[0]
                return Box(Dirichlet(length, left, right, origin=start))
        axes = []
        for axis, (start, length) in enumerate(self._spans):
            kinds = self._choices.kinds(axis)
            if len(kinds) > 1 or not kinds <= BASES.keys():
                return None
            axes.append(BASES[kinds.pop()](length, origin=start))
        return Box(*axes)

    def _with_own_points(self, basis: PointBasis) -> Box | list[Box]:
        is_default = self._boundary == Spec.boundary
        if is_default and not (self._scope.is_complex and isinstance(basis, Mesh)):
            return Box(basis)
        kinds = self._choices.kinds(0)
        if not isinstance(basis, Mesh) or not basis.wall.is_zero or "periodic" in kinds:
            raise InputError(
                f"problem.boundary={self._boundary!r} does not fit this domain. An Eigenbasis, or "
                "a Mesh with data of its own, has its walls already, and no mesh is periodic."
            )
        if is_default:
            return Box(basis)
        walls = [
            self._condition(self._choices.at(field, 0, 0), part)
            for field in range(len(self._fields))
            for part in range(self._scope.parts)
        ]
        return [Box(Mesh(basis.points, basis.cells, wall)) for wall in walls]

    def _of_cylinder(self, given: Box) -> Box | list[Box]:
        if self._boundary is DEFAULT_BOUNDARY:
            return given
        low, high, is_periodic = self.frame.extents[2]
        mesh = given.axes[0]
        assert isinstance(mesh, Mesh)
        boxes = []
        for field, part in itertools.product(range(len(self._fields)), range(self._scope.parts)):
            side = self._choices.at(field, 0, 0)
            if side.kind == "periodic" or side != self._choices.at(field, 0, 1):
                raise InputError(
                    f"problem.boundary={self._boundary!r} does not fit a cylinder, whose side is "
                    "one wall. Write it as in {side: neumann, z: periodic}."
                )
            line = Segment(low, high, periodic=True)
            if not is_periodic:
                ends = (self._condition(self._choices.at(field, 1, end), part) for end in range(2))
                line = Segment(low, high, *ends)
            boxes.append(Box(Mesh(mesh.points, mesh.cells, self._condition(side, part)), line))
        return boxes

    def _condition(self, choice: WallChoice, part: int) -> Condition:
        """The condition on the real `part` (0) of a field, or on the imaginary one (1)."""
        label, kind, data = choice
        if kind in BASES:
            return Slope() if kind == "neumann" else Value()
        if kind != "robin":
            return CONDITIONS[kind](self._data(label, data, part))
        if not isinstance(data, list) or len(data) != 3:
            raise InputError(
                f"{label}={data!r} is not valid: give [a, b, g] for a*u + b*du/dn = g."
            )
        return self._robin(label, data[:2], self._data(label, data[2], part))

    def _robin(self, label: str, texts: list[object], g: float | WallFunction = 0.0) -> Robin:
        numbers = [self._robin_number(label, text) for text in texts]
        a, b = self._robin_numbers.setdefault(repr(texts), numbers)
        return Robin(a, b, g)  # type: ignore[arg-type]

    def _robin_number(self, label: str, text: object) -> Real | FunctionOfNames:
        tree = self._scope.parse(label, text)
        tensors = self._scope.tensors(tree)
        value = evaluate(tree, tensors)
        if isinstance(value, Pair):
            raise InputError(f"{label}: a and b must be real.")
        return FunctionOfNames(tree, [], tensors) if tree.names else value

    def _data(
        self, label: str, text: object, part: int, divisor: Node = ONE
    ) -> float | WallFunction:
        """One part of a wall's data over `divisor`: a number, or a function of x or of t and x."""
        if isinstance(text, Mapping):
            raise InputError(
                f"{label} takes a formula. Name a table along the wall, or a series in time, under "
                "parameters."
            )
        tree = self._scope.parse(label, text, grammar.of_time_and_place(self.frame)) / divisor
        if not tree.names and not contains((Integral, Derivative), tree):
            value = Pair.of(evaluate(tree, {}))
            return float(value.im if part else value.re)
        function = PartOfFormula(self._formula(label, tree), part)
        return function.of_t_x if "t" in tree.names else function.of_x

    def _formula(self, label: str, tree: Node) -> Formulas:
        scope = self._scope
        rule = IntegralRule.BY_GAUSS
        return Formulas([tree], (), self.frame, scope.tensors(tree), scope.is_complex, label, rule)

    def _coefficients(self, operator: VariableOperator | None) -> dict[str, Callable[..., Real]]:
        """A `Segment`'s diffusivity and potential."""
        trees = {} if operator is None else operator._asdict()
        return {
            name: PartOfFormula(self._formula("problem.linear", tree), 0).real_of_x
            for name, tree in trees.items()
            if tree != ZERO
        }

    def noise_basis(self, label: str, kinds: object) -> Box:
        """A basis on this domain with other walls: one kind for all axes, or one for each."""
        listed = [BASES[find(label, kind, BASES)] for kind in as_list(kinds)]
        whole = self._whole_basis
        if isinstance(whole, Mesh) or domain.is_cylinder(whole):
            if listed[0] is Periodic or len(listed) > self.frame.mode_axes:
                raise InputError(
                    f"{label}={kinds!r} must be dirichlet or neumann on a mesh. A cylinder may "
                    "list another kind for z after that."
                )
            side = Slope() if listed[0] is Neumann else Value()
            return domain.with_walls(whole, side, listed[-1])
        if whole is not None:
            raise InputError(
                f"{label} needs an interval, a box or a mesh. On a sphere or an Eigenbasis the "
                "noise has the domain's own modes, so leave it out."
            )
        if len(listed) not in (1, len(self._spans)):
            raise InputError(f"{label} and problem.length must list the same number of axes.")
        pairs = zip(itertools.cycle(listed), self._spans)
        return Box(*(kind(length, origin=start) for kind, (start, length) in pairs))
