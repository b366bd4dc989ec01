"""Values on a user's own points, as a function of x."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._bases.domain import Domain
from .._core import validate
from .._core.errors import InputError
from .._core.types import Number
from .complex_part import MaybeComplex

Knots = Annotated[Tensor, "points"]
# How far past its end a table still holds, in cells: an end such as 2π is typed rounded.
_SLACK = 0.01


class _Neighbour(NamedTuple):
    """For each position, the `number` of one of the two points beside it, and its `weight`."""

    number: Tensor
    weight: Tensor


class Table(MaybeComplex):
    """A function of x that interpolates linearly between values on your own points.

    Use it as an initial value, in `AffineDrift` or `AdditiveDiffusion`, as a parameter of
    `equation`, or call it as `table(x)` in a function of your own. It never extrapolates: a point
    beyond its ends raises `InputError`. Only a table that stops within a cell of both ends of the
    domain, as cell-centred data do, keeps its first and last values up to those ends.

    Args:
        x: The points, in any order and at any spacing. In 2D and 3D, one list for each axis.
        values: The values, shaped `(*rows, *points)`. As an initial value the rows are
            ([paths,] [fields]). An `nn.Parameter` gets gradients. A tensor is held as it is, and a
            list or a NumPy array is copied. Only an initial value may be complex.
        period: The length after which the table repeats, or one for each axis with None where
            it does not. An initial value or a parameter of `equation` repeats on a periodic axis
            anyway, if it stops no more than its widest cell short of the whole length.
    """

    values: Tensor

    def __init__(
        self,
        x: ArrayLike | Tensor,
        values: Number,
        period: float | Sequence[float | None] | None = None,
    ) -> None:
        super().__init__()
        given = list(x) if validate.is_list(x) else []  # type: ignore[arg-type]
        axes = given if given and validate.is_list(given[0]) else [x]
        if len(axes) > 3:
            raise InputError("Table: x must list the points, or hold a list for each of 1-3 axes.")
        self.names = "xyz"[: len(axes)]
        for name, points in zip(self.names, axes, strict=True):
            self._keep(name, points)
            _require_distinct(name, getattr(self, name))
        self._keep_parts("values", values)
        sizes = tuple(len(getattr(self, name)) for name in self.names)
        if self.values.shape[-len(sizes) :] != sizes:
            raise InputError(
                f"Table: values has shape {tuple(self.values.shape)}, but the points are "
                f"{sizes}. Give one value for each point, with the points along the last axes."
            )
        self.periods = self._checked_periods(period)
        self._source = ""

    def _checked_periods(self, period: object) -> list[float | None]:
        """The period of each axis, or None where the table does not repeat."""
        given = list(period) if validate.is_list(period) else [period] * len(self.names)  # type: ignore[call-overload]
        if len(given) != len(self.names):
            raise InputError(f"Table: period={period!r} must be one length, or one for each axis.")
        periods = [
            None if each is None else validate.positive("Table: period", each) for each in given
        ]
        for axis, length in enumerate(periods):
            knots = self._sorted_knots(axis)
            span = knots[-1] - knots[0]
            if length and span > length + _slack(knots):
                raise InputError(
                    f"Table: {self.names[axis]} spans {span:g}, which is more than "
                    f"period={length:g}. Give the points of one period."
                )
        return periods

    def _sorted_knots(self, axis: int) -> Knots:
        return getattr(self, self.names[axis]).detach().sort().values

    @property
    def _rows(self) -> tuple[int, ...]:
        """The shape of the values at one point."""
        return tuple(self.values.shape[: -len(self.names)])

    @property
    def _is_complex(self) -> bool:
        return hasattr(self, "imaginary")

    def _require_real(self, label: str) -> None:
        if self._is_complex:
            raise InputError(
                f"{label} is complex, which only an initial value's table may be. Give its two "
                "parts as tables a and b, and write a + i*b."
            )

    def forward(self, x: Annotated[Tensor, "[axes] *shape"]) -> Annotated[Tensor, "*rows *shape"]:
        """Interpolate.

        Args:
            x: Positions. In 2D and 3D, `x[0]`, `x[1]` and `x[2]` are the coordinates.

        Returns:
            The values at `x`, after the table's rows if it has any.
        """
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = torch.as_tensor(x, dtype=torch.float64)
        if len(self.names) > 1 and x.shape[:1] != (len(self.names),):
            raise InputError(
                f"The table has {len(self.names)} axes, but x has shape {tuple(x.shape)}. Give a "
                "table with the axes of the domain, and call it as table(x)."
            )
        return self._at(x, checked=not x.is_meta)

    def _at(self, x: Tensor, checked: bool = False) -> Tensor:
        """The values at `x`. Only a `checked` call refuses a position beyond the ends."""
        coordinates = x.unbind() if len(self.names) > 1 else [x]
        sides = [self._neighbours(axis, along, checked) for axis, along in enumerate(coordinates)]
        values = self.values.to(x)
        if self._is_complex:
            values = torch.complex(values, self.get_buffer("imaginary").to(x))
        terms = []
        for corner in itertools.product(*sides):
            numbers = [neighbour.number for neighbour in corner]
            term = values[(..., *numbers)]  # type: ignore[index]
            for neighbour in corner:
                term = term * neighbour.weight
            terms.append(term)
        return sum(terms[1:], terms[0])

    def _neighbours(self, axis: int, x: Tensor, checked: bool) -> list[_Neighbour]:
        """The points on either side of `x` along one axis."""
        knots, order = getattr(self, self.names[axis]).to(x).sort()
        period = self.periods[axis]
        if period:
            # A table that lists both ends of its period has no gap to bridge.
            gap = knots[0] + period - knots[-1]
            last = knots[-1] + torch.where(gap > _slack(knots), gap, period)
            knots = torch.cat([knots, last[None]])
            order = torch.cat([order, order[:1]])
            outside = (x < knots[0]) | (x > knots[0] + period)
            x = torch.where(outside, knots[0] + (x - knots[0]) % period, x)
        elif checked and x.numel():
            self._require_within(axis, float(x.detach().min()), float(x.detach().max()))
        right = torch.searchsorted(knots, x.detach().contiguous()).clamp(1, len(knots) - 1)
        share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
        share = torch.where(share < 0, 0.0, torch.where(share > 1, 1.0, share))
        return [_Neighbour(order[right - 1], 1 - share), _Neighbour(order[right], share)]

    def _require_within(self, axis: int, low: float, high: float, label: str = "") -> None:
        name = self.names[axis]
        knots = self._sorted_knots(axis)
        is_short = low < knots[0] - _slack(knots) or high > knots[-1] + _slack(knots)
        if is_short and not _are_inner_points(knots, low, high):
            raise InputError(
                f"{label or 'The table'} covers {name} from {knots[0]:g} to {knots[-1]:g}, but is "
                f"needed from {low:g} to {high:g}. Add points that reach the ends of the domain, "
                "or give its period if it repeats."
            )

    def _fitted(self, label: str, domain: Domain) -> "Table":
        """This table, repeating on periodic axes that it nearly spans. It must cover `domain`."""
        if len(self.names) != domain.coordinates:
            raise InputError(
                f"{label} has points on {len(self.names)} axes, and the domain has "
                f"{domain.coordinates}. Give a list of points for each axis of the domain."
            )
        if domain.radius is not None and self._sorted_knots(1).abs().max() > 1.001 * math.pi / 2:
            raise InputError(
                f"{label} has latitudes past the poles. Give the longitudes and then the "
                "latitudes, in radians."
            )
        fitted = copy.copy(self)
        fitted.periods = list(self.periods)
        for axis, (low, high, periodic) in enumerate(domain.extents):
            knots = self._sorted_knots(axis)
            gap = high - low - (knots[-1] - knots[0])
            slack = _slack(knots)
            if periodic and -slack <= gap <= knots.diff().max() + slack:
                fitted.periods[axis] = self.periods[axis] or high - low
            if not fitted.periods[axis]:
                self._require_within(axis, low, high, label)
        return fitted

    def as_text(self) -> str:
        """The table's size and points, in words."""
        axes = [getattr(self, name) for name in self.names]
        spans = ", ".join(
            f"{name} from {points.min():.7g} to {points.max():.7g}"
            + (f" with period {period:.7g}" if period else "")
            for name, points, period in zip(self.names, axes, self.periods, strict=True)
        )
        return f"table of {' x '.join(map(str, self.values.shape))} values{self._source}, {spans}"

    def extra_repr(self) -> str:
        """What `repr` shows between the brackets."""
        return self.as_text()


def _slack(knots: Knots) -> Tensor:
    """How far past its ends a table with these sorted `knots` still holds."""
    end_cell = torch.minimum(knots[1] - knots[0], knots[-1] - knots[-2])
    return _SLACK * end_cell + 1e-6 * (knots[-1] - knots[0])


def _are_inner_points(knots: Knots, low: float, high: float) -> bool:
    """Whether sorted `knots` stop within a cell of both ends, as the centres of cells do."""
    if len(knots) < 3:
        return False
    gaps = torch.stack([knots[0] - low, high - knots[-1]])
    end_cells = knots.diff()[[0, -1]]
    slack = _slack(knots)
    return bool(((gaps > slack) & (gaps <= end_cells + slack)).all())


def _require_distinct(name: str, points: Knots) -> None:
    if points.dim() != 1 or len(points) < 2:
        raise InputError(
            f"Table: {name} has shape {tuple(points.shape)}: give a flat list of at least 2 "
            "points for each axis, and not a mesh."
        )
    knots = points.detach().sort().values
    repeated = knots[1:][knots.diff() == 0]
    if len(repeated):
        raise InputError(f"Table: {name}={repeated[0]:g} is listed twice. Give each point once.")
