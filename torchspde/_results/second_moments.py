"""Means over paths of something quadratic in the solution, such as a spectrum or a correlation.

Each is defined once, path by path, for a `Solution` and for a simulation's running sums alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Annotated

import torch
from torch import Tensor

from .._bases.axis import Rows
from .._core import validate
from .._core.errors import warn
from .._display import frames
from .quantities import FieldChoice, Quantity, in_batches, quantities_of
from .saved_paths import SavedPaths

Features = Annotated[Tensor, "paths times *features"]
Products = Annotated[Tensor, "paths times axis"]


class SecondMoment(ABC):
    """The mean over paths of the `products` of each path's `features`, as a curve along `axis`.

    Attributes:
        quantities: what it is taken of. Each gives one curve.
        when: the positions of the saved times at which it is taken.
        subtracts_mean: whether the features count less their mean over the paths.
    """

    axis: Annotated[Tensor, "axis"]
    subtracts_mean = False

    def __init__(self, solution: SavedPaths, when: Rows, field: FieldChoice) -> None:
        self.quantities = quantities_of(solution, field)
        self.when = when
        self.has_field_axis = len(self.quantities) > 1 or validate.is_list(field)

    @abstractmethod
    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        """The numbers of each path from which its share is made."""

    def products(self, features: Features) -> Products:
        """Each path's share. Where the mean is subtracted, it is quadratic in the features."""
        return features

    def less_own_mean(self, features: Features) -> Features:
        """The features of a single path, less the mean that stands in for that over paths."""
        return features

    def in_batches(self, quantity: Quantity, solution: SavedPaths) -> Iterator[Features]:
        """The features of all paths, a few paths at a time."""
        on_grid = solution.coefficients[0].numel() * 2 ** len(solution._modes)
        numbers = max(on_grid, len(solution.times[self.when]) * len(self.axis))
        return (self.features(quantity, batch) for batch in in_batches(solution, numbers))

    def mean_features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        """The mean of the features, as one path."""
        total = sum(each.sum(0, keepdim=True) for each in self.in_batches(quantity, solution))
        return torch.as_tensor(total) / len(solution.coefficients)

    def _mean(self, quantity: Quantity, solution: SavedPaths) -> Annotated[Tensor, "times axis"]:
        count = len(solution.coefficients)
        batches = self.in_batches(quantity, solution)
        if self.subtracts_mean and count == 1:
            batches = map(self.less_own_mean, batches)
        elif self.subtracts_mean:
            mean = self.mean_features(quantity, solution)
            batches = (each - mean for each in batches)
            # Bessel's correction, since that mean comes from the same paths.
            count -= 1
        return torch.as_tensor(sum(self.products(each).sum(0) for each in batches)) / count

    def mean(self, solution: SavedPaths) -> Annotated[Tensor, "times [fields] axis"]:
        """Its value for the paths of a solution."""
        curves = [self._mean(quantity, solution) for quantity in self.quantities]
        return torch.stack(curves, 1) if self.has_field_axis else curves[0]


def mean_of(
    kind: type[SecondMoment], solution: SavedPaths, t: object, **options: object
) -> tuple[Annotated[Tensor, "axis"], Annotated[Tensor, "[times] [fields] axis"]]:
    """The axis and the values of a second moment, over the paths that did not fail."""
    when = frames.time_indices(solution.times.numpy(force=True), t)
    alive = solution._survivors()
    moment = kind(alive, when, **options)  # type: ignore[arg-type]
    if solution._failures:
        warn(f"This is the mean of {solution._survivors_in_words}.")
    values = moment.mean(alive)
    return moment.axis.to(values.real), values if frames.is_several(t) else values[0]
