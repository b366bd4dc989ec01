"""The walls' data as functions of time."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.functions import Call, shaped
from .._core.module import Placement, placed
from .._core.per_path import PathAxis
from .._core.tensors import LISTS
from .._core.types import LinearMap, Scalar, Shape
from .conditions import Wall
from .dense import Dense
from .domain import Domain
from .field_lift import Amplitudes, Reading
from .grids import Points, product_of
from .lift import Lift
from .transforms import side_by_side

OfTime = Callable[[Scalar], Tensor]
# A map on so few amplitudes becomes a sum of rows, and one with so few entries a matrix.
_FEW_AMPLITUDES = 8
_MOST_ENTRIES = 2**15


def wall_reading(wall: Wall, points: Points, place: Placement, paths: PathAxis) -> Reading:
    """The function of time that gives factor·g of the wall's Robin form at `points`."""
    condition = wall.condition
    label = f"The wall's {type(condition).__name__}"
    x = place(product_of(points))
    shape = tuple(along.shape[-1] for along in points)

    def over_points(number: Tensor | float) -> Tensor:
        """One number or one for each path, ready to meet values at the points."""
        column = paths.by_field(label, place(number), 1)
        return column.reshape(*column.shape[:-1], *[1] * len(shape))

    factor = over_points(condition._robin_form(1.0 if wall.side else -1.0).factor)
    if isinstance(condition.g, Tensor):
        constant = over_points(condition.g) * factor * x.new_ones(shape)
        return lambda t: constant
    call = Call(label, placed(condition.g, place), ("t", "x"), condition.form)

    def read(t: Scalar) -> Tensor:
        result = call(t, x)
        if isinstance(result, LISTS) and len(result) == 1:
            result = result[0]
        by_path = paths.leads(result, len(shape))
        wanted = (paths.count, *shape) if by_path else shape
        return factor * shaped(label, result, wanted, x)

    return read


class WallData:
    """The amplitudes, at any time, of the lift that meets each field's `walls`.

    `fineness` multiplies the number of points at which a wall is read, along each of its axes.
    """

    def __init__(
        self,
        lift: Lift,
        walls: Sequence[Sequence[Wall]],
        place: Placement,
        paths: PathAxis,
        fineness: int = 1,
    ) -> None:
        self.lift = lift
        self.moves = any("t" in wall.condition.form for own in walls for wall in own)
        self._place = place
        read = functools.partial(wall_reading, place=place, paths=paths)
        self._samplers = [
            part.sampler(walls[field], read, place, fineness) for field, part in lift.parts.items()
        ]
        # By the function and the time's identity. The time is kept, so that no other takes its id.
        self._known: dict[tuple[OfTime, int], tuple[Scalar, Tensor]] | None = None
        self._at_zero = self._sample(place(0.0))
        if not self._at_zero.is_meta and not self._at_zero.isfinite().all():
            raise InputError(
                "The walls' data are not finite at t = 0. Check them at the corners too."
            )

    @classmethod
    def of(
        cls,
        domain: Domain,
        fields: int,
        wall_modes: Shape,
        place: Placement,
        paths: PathAxis,
        flux: bool = False,
        fineness: int = 1,
    ) -> "WallData | None":
        """The data that need a lift, or else those that give a `flux`. None if all are zero."""

        def counts(wall: Wall) -> bool:
            return wall.condition.is_flux == flux and not wall.condition.is_zero

        walls = [list(filter(counts, domain.walls(field))) for field in range(fields)]
        if not any(walls):
            return None
        lift = Lift(domain, [bool(own) for own in walls], wall_modes, corners=not flux)
        return cls(lift, walls, place, paths, fineness)

    def _sample(self, t: Scalar) -> Amplitudes:
        # A step's end and the next one's start may round apart, and must see a jump alike.
        early = t * (1 - 16 * torch.finfo(t.dtype).eps)
        return side_by_side([sample(early) for sample in self._samplers])

    def __call__(self, t: Scalar | None) -> Amplitudes:
        """The amplitudes at the time `t`, or at 0 for None."""
        return self._at_zero if t is None or not self.moves else self._once(self._sample, t)

    def _once(self, function: OfTime, t: Scalar) -> Tensor:
        """function(t), which is worked out only once while `remembering`."""
        if self._known is None:
            return function(t)
        key = (function, id(t))
        if key not in self._known:
            self._known[key] = (t, function(t))
        _, result = self._known[key]
        return result

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """Within one step, read and lift each time's data once."""
        self._known = {}
        try:
            yield
        finally:
            self._known = None

    def through(self, apply: LinearMap) -> Callable[[Scalar | None], Tensor]:
        """The function t ↦ apply(amplitudes), with all that can be worked out now."""
        if not self.moves:
            constant = apply(self._at_zero)
            return lambda t: constant
        tabulated = self._tabulated(apply)

        def at(t: Scalar | None) -> Tensor:
            return tabulated(self(t))

        return lambda t: at(t) if t is None else self._once(at, t)

    def _tabulated(self, apply: LinearMap) -> LinearMap:
        """The same map in a few operators, unless its matrix is large or differs by path."""
        size = self.lift.size
        if size > _FEW_AMPLITUDES:
            result = apply(self._place(torch.zeros(size)))
            if result.dim() > 1 or size * len(result) > _MOST_ENTRIES:
                return apply
            return Dense(apply(self._place(torch.eye(size))).T)
        rows = [apply(unit) for unit in self._place(torch.eye(size)).unbind()]

        def combined(amplitudes: Amplitudes) -> Tensor:
            terms = [share * row for share, row in zip(amplitudes.split(1, -1), rows, strict=True)]
            return sum(terms[1:], terms[0])

        return combined
