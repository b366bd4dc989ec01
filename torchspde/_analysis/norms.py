"""The distance between two solutions, path by path."""

from typing import Annotated, Literal

from torch import Tensor

from .._bases import series
from .._bases.box import Box

Norm = Literal["H", "grid"]
Final = Annotated[Tensor, "paths [fields] *modes"]


def squared_errors(
    box: Box, approximation: Final, truth: Final, norm: Norm
) -> Annotated[Tensor, "paths"]:
    """‖truth − approximation‖² in L², or summed over the approximation's collocation points."""
    own = tuple(approximation.shape[-box.dimensions :])
    both = tuple(map(max, own, truth.shape[-box.dimensions :]))
    difference = series.resize(truth.double(), both) - series.resize(approximation.double(), both)
    if norm == "H":
        return difference.flatten(1).square().sum(1)
    values = series.evaluate(box, difference, series.collocation_points(box, own), boundary=False)
    return values.flatten(1).square().sum(1) * series.cell_volume(box, own)
