"""Initial values."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.dense import Dense
from .._bases.intervals import Dirichlet, Interval, Neumann, Periodic
from .._bases.space import Space
from .._errors import InputError, warn
from .._functions import form_of
from .._module import Part, safe_sqrt
from .._noise.address import INITIAL_FIELD, numbers_at
from .._noise.stream import standard_normals
from .._noise.wiener import Sequenced, check_variances, tabulate
from .._types import Coeffs, Number, Shape
from .table import Table

Rows = Annotated[np.ndarray, "paths"]
# From positions in a run's range of paths to their coefficients.
Start = Callable[[Rows], Coeffs]


class Initial(Part):
    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        raise NotImplementedError


def _rows_of(coefficients: Tensor) -> Start:
    if coefficients.dim() == 1:
        return lambda rows: coefficients.expand(len(rows), -1)
    return lambda rows: coefficients[torch.as_tensor(rows, device=coefficients.device)]


def _layout(label: str, tensor: Tensor, space: Space, paths: Sequence[int]) -> tuple[Shape, int]:
    """The sizes of the axes, and how many last dimensions belong to one path."""
    dimensions = space.box.dimensions
    inner = dimensions + (space.fields > 1)
    fields = (space.fields,) * (space.fields > 1)
    if tensor.dim() < inner or tensor.shape[:-dimensions] not in (fields, (len(paths), *fields)):
        wanted = ", ".join([*map(str, fields), *["n"] * dimensions])
        raise InputError(
            f"{label} has shape {tuple(tensor.shape)}: give ({wanted}) for all paths, or "
            f"({len(paths)}, {wanted}) for each."
        )
    return tuple(tensor.shape[-dimensions:]), inner


class Profile(Initial):
    """A function of x, or a constant."""

    profile: Any

    def __init__(self, profile: Number | Callable[..., Any]) -> None:
        super().__init__()
        if callable(profile):
            fix = "It must take one argument, x. In 2D, unpack it: x, y = points."
            form_of("initial", profile, [("x",)], fix, named=False)
        self._keep("profile", profile, functions=True)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        if isinstance(self.profile, Table):
            return _rows_of(_from_table(self.profile._fitted("initial", space.box), space, paths))
        return _rows_of(space.coefficients_of("initial", self.profile, -1.0))


def _from_table(table: Table, space: Space, paths: Sequence[int]) -> Tensor:
    """A table without rows serves all fields, as a function of x does."""
    inner = _layout("initial", table.values, space, paths)[1] if table._rows else 0
    if not inner or table.values.dim() == inner:
        return space.coefficients_of("initial", table._at, -1.0)
    axes = [getattr(table, name) for name in table.names]
    rows = (Table(axes, values, table.periods)._at for values in table.values)
    return torch.stack([space.coefficients_of("initial", row, -1.0) for row in rows])


class Coefficients(Initial):
    """An initial value in the eigenbasis. Modes that are not given start at zero.

    Args:
        coefficients: shaped `([paths,] [fields,] *modes)`, or a function of the mode numbers 1, 2,
            ….
    """

    coefficients: Any

    def __init__(self, coefficients: Sequenced) -> None:
        super().__init__()
        self._keep("coefficients", coefficients, functions=True)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        given, label = self.coefficients, "Coefficients"
        if callable(given):
            table = tabulate(label, given, space.box, space.modes, space.place.setup)
            return _rows_of(table.flatten().repeat(space.fields))
        _, inner = _layout(label, given, space, paths)
        return _rows_of(series.resize(given, space.modes).flatten(-inner))


class GridValues(Initial):
    """An initial value on the collocation grid, which has no point on a wall.

    Args:
        values: shaped `([paths,] [fields,] *points)`, with any number of points.
        ends: if True, the points are instead equally spaced from 0 to the length, both included.
            Values that look so get a warning, unless this is False.
    """

    values: Tensor

    def __init__(self, values: Number, ends: bool | None = None) -> None:
        super().__init__()
        self._keep("values", values)
        if not (ends is None or isinstance(ends, bool)):
            raise InputError(f"GridValues: ends={ends!r} is not valid: give True or False.")
        self.ends = ends

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        _, inner = _layout("GridValues", self.values, space, paths)
        place, axes = space.place.setup, list(enumerate(space.box.axes, -space.box.dimensions))
        values = place(self.values)
        for axis, basis in axes if self.ends else ():
            values = _without_ends(values, axis, basis)
        if self.ends is None and all(_seems_to_have_ends(values, *each) for each in axes):
            warn(
                "GridValues: the first and last values look like those at the domain's two ends, "
                "but are read on the collocation grid, which shifts them. Pass ends=True if they "
                "include both ends, as np.linspace(0, length, n) does, and else ends=False."
            )
        points = tuple(values.shape[-len(axes) :])
        grid = Space(space.box, space.fields, points, "collocation", place)
        values = values.flatten(-inner)
        own = grid.project(values if grid.boundary is None else values - grid.boundary)
        resized = series.resize(own.unflatten(-1, (space.fields, *points)), space.modes)
        return _rows_of(resized.flatten(-len(points) - 1))


def _without_ends(values: Tensor, axis: int, basis: Interval) -> Tensor:
    """Values from wall to wall, as values on a collocation grid."""
    count = values.shape[axis]
    if count < 3:
        raise InputError(f"GridValues: ends=True needs at least 3 points an axis, not {count}.")
    if not isinstance(basis, Neumann):
        first = int(isinstance(basis, Dirichlet))
        return values.narrow(axis, first, count - 1 - first)
    given = basis.functions(np.linspace(0, basis.length, count), count)
    wanted = basis.functions(basis.grid_for(count, "collocation").points, count)
    # These cosines are orthogonal under the trapezoid rule.
    weighted = given.T * np.where(np.arange(count) % (count - 1), 1.0, 0.5)
    matrix = wanted @ (weighted / (weighted * given.T).sum(1, keepdims=True))
    return Dense(torch.as_tensor(matrix).to(values))(values, axis)


def _seems_to_have_ends(values: Tensor, axis: int, basis: Interval) -> bool:
    """Whether both ends meet the walls' condition far more closely than their neighbours do."""
    if values.shape[axis] < 5 or values.is_meta:
        return False
    u = values.detach().movedim(axis, 0)
    if isinstance(basis, Dirichlet):
        ends = torch.stack([u[0] - basis.left, u[-1] - basis.right])
    elif isinstance(basis, Periodic):
        ends = u[0] - u[-1]
    else:
        # A zero slope makes the first two differences 1:3 from a wall, and 1:2 from a midpoint.
        sides = torch.stack([u[:3], u[-3:].flip(0)], dim=1).diff(dim=0)
        return bool((3 * sides[0] - sides[1]).norm() < 0.1 * (2 * sides[0] - sides[1]).norm())
    steps = torch.stack([u[1] - u[0], u[-2] - u[-1]]).abs().max()
    return bool(ends.abs().max() < 1e-4 * steps and steps > 1e-4 * u.abs().max())


class GaussianField(Initial):
    """mean + Σⱼ √ηⱼ ξⱼ eⱼ, where ξⱼ depends only on the seed, the path and the mode.

    Args:
        eigenvalues: the variances ηⱼ, in any form that `QWiener` takes.
        mean: a constant, or a function of x.
    """

    eigenvalues: Any

    def __init__(self, eigenvalues: Sequenced, mean: Number | Callable[..., Any] = 0.0) -> None:
        super().__init__()
        self._keep("eigenvalues", eigenvalues, functions=True)
        self.mean = as_initial(mean)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        label, place = "GaussianField: eigenvalues", space.place.setup
        variances = tabulate(label, self.eigenvalues, space.box, space.modes, place)
        scale = safe_sqrt(check_variances(label, variances)).flatten().repeat(space.fields)
        mean = self.mean.bound_to(space, seed, paths)

        def start(rows: Rows) -> Coeffs:
            indices = numbers_at(paths, rows)
            normals = standard_normals(
                seed, indices, space.fields, space.modes, INITIAL_FIELD, place.device
            )
            return space.place(mean(rows)) + space.place(scale * normals)

        return start


def as_initial(initial: Any) -> Initial:
    if isinstance(initial, Initial):
        return initial
    if isinstance(initial, Tensor | np.ndarray) and initial.ndim > 0:
        raise InputError(
            f"initial is an array of shape {tuple(initial.shape)}: say what it holds with "
            "ts.Coefficients(...) or ts.GridValues(...), or give its points with ts.Table(x, ...)."
        )
    return Profile(initial)
