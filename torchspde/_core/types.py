"""Names for types that many signatures share. Those of tensors carry their shapes.

Inside the solver, fields and space dimensions are flattened into one last axis.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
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
# The quadrature's points on each axis, as a user gives them and once checked. None is the default.
GridSize = int | Sequence[int | None]
GridPoints = tuple[int | None, ...]
Auto = bool | Literal["auto"]

# Numbers as a user may give them, lists of lists included.
ArrayLike = float | Sequence[Any] | np.ndarray | Tensor
# A function or module of a user's. Its arguments and its result are checked when it is called.
UserFunction = Callable[..., Any]
# A section of a config, as YAML gives it. Its values are checked when they are read.
Content = Mapping[str, Any]
# What is written to a JSON file or read from one: headers, settings and results.
JsonDict = dict[str, Any]
