"""What a function is passed: derivatives of the solution, or the variances of Wick powers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._bases import transforms
from .._bases.dense import Dense
from .._bases.intervals import Periodic
from .._bases.space import Space
from .._core.errors import InputError
from .._core.functions import Form, for_each_path
from .._core.types import Coeffs, Scalar, Values, Vector
from .derivatives import AXES, COUNTERTERM, BoundDerivative, Words, names_of

Input = Callable[[Coeffs, Scalar], Values]


class _PairedSquares:
    """Σⱼ vⱼ eⱼ(x)² on a periodic axis where each sine has its cosine's v: cos² + sin² = 1."""

    def __init__(
        self, basis: Periodic, modes: int, x: np.ndarray, order: int, space: Space
    ) -> None:
        k, lone = basis.wavenumbers(modes), modes % 2 == 0
        weights, last = k ** (2 * order) / basis.length, np.cos(k[-1] * x + order * math.pi / 2)
        self.last = space.place(lone * 2 * weights[-1] * last**2)
        self.weights = space.place(weights * (np.arange(modes) < modes - lone))

    def __call__(self, v: Tensor, axis: int) -> Tensor:
        v = v.movedim(axis, -1)
        return ((v * self.weights).sum(-1, keepdim=True) + v[..., -1:] * self.last).movedim(
            -1, axis
        )


class _Counterterm:
    """The variance at each point of a derivative of the linear solution, or its `slope`."""

    def __init__(self, words: Words, space: Space, target: Space, slope: str | None) -> None:
        derivative = BoundDerivative(words, space, target)
        if space.free_field is None or len(derivative.maps) > 1:
            raise InputError("wick cannot be used here. Use it in the drift or in a functional.")
        self.variances, scale = space.free_field.variances(), derivative.scale
        orders: Any = [derivative.orders] if space.box.is_scattered else derivative.orders
        sample = self.variances(space.place(1e-3)).detach().unflatten(-1, (-1, *space.modes))
        self.scale, maps = 1.0 if scale is None else scale**2, []
        for box in space.box.by_field:
            each = zip(box.axes, space.modes, target.grids, orders, strict=True)
            squares: list[transforms.AxisMap] = []
            for dim, (basis, n, grid, order) in enumerate(each, -box.dimensions):
                v = sample.movedim(dim, 0)
                paired = not v.is_meta and torch.equal(v[1:-1:2], v[2::2])
                x = basis.start + grid.points
                if slope == AXES[dim + box.dimensions]:
                    table = 2 * basis.table(x, n, order) * basis.table(x, n, order + 1)
                    squares.append(Dense(space.place(table)))
                elif isinstance(basis, Periodic) and paired:
                    squares.append(_PairedSquares(basis, n, grid.points, order, space))
                else:
                    squares.append(Dense(space.place(basis.table(x, n, order) ** 2)))
            maps.append(transforms.Transform(squares, space.modes))
        self.to_values = transforms.by_field(maps)

    def __call__(self, y: Coeffs, t: Scalar) -> Values:
        values = self.to_values(self.variances(t) * self.scale)
        return for_each_path(values, (*y.shape[:-1], values.shape[-1]), y)


def input_of(words: Words, space: Space, target: Space | None = None) -> Input:
    """What a function is passed for `words`."""
    if COUNTERTERM not in words:
        return BoundDerivative(words, space, target)
    # Only a wall's term puts a derivative in front of a variance.
    at = words.index(COUNTERTERM)
    return _Counterterm(words[at + 1 :], space, target or space, words[0] if at else None)


class Inputs:
    """All that a function on the grid is given after t and x: u, and then its `derivatives`."""

    def __init__(self, function: object, derivatives: Sequence[Words], space: Space) -> None:
        self.space = space
        self.names = names_of(derivatives)
        self._readers = [input_of(words, space) for words in derivatives]

    def extend(self, form: Form) -> Form:
        """A function's own arguments, followed by those that only a formula takes."""
        return form

    def __call__(self, t: Scalar, y: Vector) -> list[Values]:
        others = [read(self.space.decode(y), t) for read in self._readers]
        return [self.space.values(y, t), *others]
