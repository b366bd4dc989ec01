"""Tensor aliases that carry their shapes.

Inside the solver, fields and space dimensions are flattened into one last axis.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Literal

from torch import Tensor

Scalar = Annotated[Tensor, ""]
PerMode = Annotated[Tensor, "modes"]
PerPoint = Annotated[Tensor, "points"]
Coeffs = Annotated[Tensor, "*batch paths modes"]
Values = Annotated[Tensor, "*batch paths points"]
Increments = Annotated[Tensor, "steps paths noise_modes"]
Matrix = Annotated[Tensor, "*batch paths modes noise_modes"]
History = Annotated[Tensor, "paths times modes"]
# Coefficients or grid values, whichever the operator works on.
Vector = Annotated[Tensor, "*batch paths size"]
Columns = Annotated[Tensor, "noise_modes paths size"]

LinearMap = Callable[[Vector], Vector]
Number = float | Sequence[float] | Tensor
Size = int | Sequence[int]
Shape = tuple[int, ...]
Quadrature = Literal["galerkin", "collocation"]
Auto = bool | Literal["auto"]
