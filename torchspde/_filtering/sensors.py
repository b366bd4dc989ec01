"""What each path predicts that the sensors read."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._core.errors import InputError
from .._core.tensors import as_real
from .._results.solution import Solution
from .._solver.run_state import as_numbers

Readings = Annotated[Tensor, "paths *sensors"]
Observed = str | Sequence[str] | Callable[[Solution], Tensor] | None
Positions = Annotated[np.ndarray, "sensors coordinates"]
# So few values cost no more than the call that works them out.
_CHEAP_VALUES = 2**18


class _Product(NamedTuple):
    """Points as `Solution.values` takes them, and where some sensors are among its results."""

    coordinates: list[np.ndarray]
    places: Annotated[np.ndarray, "sensors"]
    size: int


def _checked_positions(points: object, domain: Domain) -> Positions:
    try:
        positions = np.atleast_1d(as_real("points", points).double().numpy(force=True))
    except (TypeError, ValueError):
        raise InputError(f"points={points!r:.60} is not valid: give a list of positions.") from None
    shape = positions.shape
    if positions.ndim == 1:
        positions = positions[:, None] if domain.coordinates == 1 else positions[None]
    if positions.shape[1:] != (domain.coordinates,) or not len(positions):
        row = ", ".join(domain.coordinate_names)
        raise InputError(f"points has shape {shape}: give a row [{row}] for each sensor.")
    return positions


def _product_through(positions: Positions, paired: int) -> _Product:
    """The smallest one that has these `positions`, whose first so many coordinates pair up."""
    along_axes = [positions[:, :paired], *positions.T[paired:, :, None]]
    coordinates = []
    places = np.zeros(len(positions), np.int64)
    size = 1
    for along in along_axes:
        distinct, which = np.unique(along, axis=0, return_inverse=True)
        coordinates += list(distinct.T)
        places = places * len(distinct) + which.ravel()
        size *= len(distinct)
    return _Product(coordinates, places, size)


def _products(positions: Positions, paired: int, most: int) -> list[_Product]:
    """Products of at most about `most` points that have the `positions` between them, in order."""
    product = _product_through(positions, paired)
    if product.size <= max(most, 2 * len(positions)):
        return [product]
    halves = np.array_split(positions, 2)
    return [product for half in halves for product in _products(half, paired, most)]


class Sensors:
    """Reads `observe` at `points` in solutions like `first`, which have one time."""

    def __init__(self, points: object, observe: Observed, first: Solution) -> None:
        is_list = isinstance(observe, list | tuple) and len(observe) > 0
        has_formulas = is_list and all(isinstance(each, str) for each in observe)  # type: ignore[union-attr]
        if not (observe is None or isinstance(observe, str) or callable(observe) or has_formulas):
            raise InputError(
                f"observe={observe!r:.60} is not valid: give a field's name or a formula, a list "
                "of those, or a function of a Solution."
            )
        if callable(observe) and points is not None:
            raise InputError(
                "Give either points or a function as observe. The function can read any points "
                "itself, as in lambda solution: solution.values([0.25, 0.5])."
            )
        self._observe = observe
        self._products: list[_Product] | None = None
        if points is not None:
            domain = first._domain
            positions = _checked_positions(points, domain)
            axes = len(domain.checked_points(list(positions.T)))
            most = max(_CHEAP_VALUES // len(first.coefficients), math.prod(first._modes))
            self._products = _products(positions, domain.coordinates - axes + 1, most)
            self._axes = axes

    def _on_product(self, solution: Solution, coordinates: Sequence[np.ndarray]) -> Readings:
        names = solution.field_names

        def values_of(formula: str) -> Readings:
            if formula not in names:
                return solution.evaluate(formula, *coordinates)[:, 0]
            values = solution.values(*coordinates)[:, 0]
            return values[:, names.index(formula)] if len(names) > 1 else values

        if isinstance(self._observe, str):
            return values_of(self._observe)
        if isinstance(self._observe, Sequence):
            return torch.stack([values_of(formula) for formula in self._observe], 1)
        return solution.values(*coordinates)[:, 0]

    def __call__(self, solution: Solution) -> Readings:
        if callable(self._observe):
            readings = as_numbers("observe's result", self._observe(solution))
            paths = len(solution.coefficients)
            if readings.shape[:1] != (paths,):
                raise InputError(
                    f"observe returned the shape {tuple(readings.shape)}: return the readings of "
                    f"each path, shaped ({paths}, sensors)."
                )
            return readings.to(solution.coefficients.device)
        if self._products is None:
            return self._on_product(solution, ())
        parts = []
        for product in self._products:
            values = self._on_product(solution, product.coordinates)
            parts.append(values.flatten(-self._axes)[..., product.places])
        return torch.cat(parts, -1)
