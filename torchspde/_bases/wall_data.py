"""The walls' data as functions of time, and as they were at a result's saved times."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.functions import LISTS, Call, shaped
from .._core.module import Placement, placed
from .._core.per_path import PerPath
from .._core.types import LinearMap, Scalar, Shape
from .box import domain_of
from .conditions import Wall
from .dense import Dense
from .domain import Domain
from .field_lift import Amplitudes, Reading, side_by_side
from .grids import Points, product_of
from .lift import Lift

OfTime = Callable[[Scalar], Tensor]
_FEW_AMPLITUDES, _MOST_ENTRIES = 8, 2**15


class WallData:
    """The amplitudes of the lift that meets each field's `walls`.

    `fineness` multiplies the number of points at which a wall is read, along each of its axes.
    """

    def __init__(
        self,
        lift: Lift,
        walls: Sequence[Sequence[Wall]],
        place: Placement,
        paths: PerPath,
        fineness: int = 1,
    ) -> None:
        self.lift, self._place, self._paths = lift, place, paths
        self.moves = any("t" in wall.condition.form for own in walls for wall in own)
        self._samplers = [
            p.sampler(walls[f], self._reading, place, fineness) for f, p in lift.parts.items()
        ]
        self._known: dict[tuple[OfTime, int], tuple[Scalar, Tensor]] | None = None
        self._at_zero = self._sample(place(0.0))
        if not self._at_zero.is_meta and not self._at_zero.isfinite().all():
            raise InputError(
                "The walls' data are not finite at t = 0. Check them at the corners too."
            )

    @classmethod
    def of(
        cls,
        box: Domain,
        fields: int,
        along: Shape,
        place: Placement,
        paths: PerPath,
        flux: bool = False,
        fineness: int = 1,
    ) -> "WallData | None":
        """Of the walls that have data to lift, or else of those that give a `flux`."""
        walls = [
            [w for w in box.walls(field) if w.condition.is_flux == flux and not w.condition.is_zero]
            for field in range(fields)
        ]
        if not any(walls):
            return None
        lift = Lift(domain_of(box), [bool(own) for own in walls], along, not flux)
        return cls(lift, walls, place, paths, fineness)

    def _reading(self, wall: Wall, points: Points) -> Reading:
        condition, place, paths = wall.condition, self._place, self._paths
        label, x = f"The wall's {type(condition).__name__}", place(product_of(points))
        shape = tuple(along.shape[-1] for along in points)
        factor = place(condition.ratio_and_factor(2.0 * wall.side - 1)[1])
        if isinstance(condition.g, Tensor):
            g = place(paths.by_field(label, condition.g, 1))
            g = g.reshape(*g.shape[:-1], *[1] * len(shape)) * factor * x.new_ones(shape)
            return lambda t: g
        call = Call(label, placed(condition.g, place), ("t", "x"), condition.form)

        def read(t: Scalar) -> Tensor:
            result = call(t, x)
            result = result[0] if isinstance(result, LISTS) and len(result) == 1 else result
            lead = (paths.count,) * paths.lead(result, len(shape))
            return factor * shaped(label, result, (*lead, *shape), x)

        return read

    def _sample(self, t: Scalar) -> Amplitudes:
        # A step's end and the next one's start may round apart, and must see a jump alike.
        early = t * (1 - 16 * torch.finfo(t.dtype).eps)
        return side_by_side([sample(early) for sample in self._samplers])

    def __call__(self, t: Scalar | None) -> Amplitudes:
        return self._at_zero if t is None or not self.moves else self._once(self._sample, t)

    def _once(self, function: OfTime, t: Scalar) -> Tensor:
        if self._known is None:
            return function(t)
        if (key := (function, id(t))) not in self._known:
            self._known[key] = t, function(t)
        return self._known[key][1]

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """Within one step, each time's data are read and lifted once."""
        self._known = {}
        try:
            yield
        finally:
            self._known = None

    def through(self, apply: LinearMap) -> Callable[[Scalar | None], Tensor]:
        """t ↦ apply(amplitudes), with all that can be worked out now."""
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
        first = apply(self._place(torch.zeros(size)))
        if size > _FEW_AMPLITUDES and (first.dim() > 1 or size * len(first) > _MOST_ENTRIES):
            return apply
        units = self._place(torch.eye(size))
        if size > _FEW_AMPLITUDES:
            return Dense(apply(units).T)
        rows = [apply(unit) for unit in units.unbind()]

        def combined(amplitudes: Amplitudes) -> Tensor:
            terms = [share * row for share, row in zip(amplitudes.split(1, -1), rows, strict=True)]
            return sum(terms[1:], terms[0])

        return combined


mesh_of = product_of  # BRIDGE: use grids.product_of


def __getattr__(name: str):  # type: ignore[no-untyped-def]  # BRIDGE: use recorded_lift.RecordedLift
    if name != "Record":
        raise AttributeError(name)
    from .recorded_lift import RecordedLift

    return RecordedLift
