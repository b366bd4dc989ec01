"""Numbers per path and time that a simulation averages."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import hydra.utils
import torch
from torch import Tensor

from .._bases.space import Space
from .._errors import InputError
from .._formulas.tree import walk
from .._module import shaped
from .._operators import derivatives
from .._solver.settings import Settings
from .._solver.solution import Solution
from .config.equation import Builder

PerTime = Annotated[Tensor, "paths times"]
Functional = Callable[[Solution], PerTime]


class _Integral:
    """The integral of a formula over the domain."""

    def __init__(self, label: str, text: Any, builder: Builder, run: Settings) -> None:
        tree = builder.tree(label, text, differentiable=True)
        if any(part[0] == "outer" for part in walk(tree)):
            raise InputError(f"{label}: differentiate only the fields here, as in dx(u)^2.")
        self.label, self.formula = label, builder.formulas([tree])
        self.space = Space(
            run.problem._box, run.problem.fields, run.modes, "galerkin", run.place.setup
        )
        names = ("", *self.formula.derivatives)
        self.inputs = [derivatives.BoundDerivative(derivatives.parse(n), self.space) for n in names]

    def _of_path(self, t: Tensor, y: Tensor) -> Tensor:
        space = self.space
        (values,) = self.formula(t, space.x, *(space.unpack(to(y)) for to in self.inputs))
        values = shaped(self.label, values, (len(y), *space.points), y)
        for grid in reversed(space.grids):
            values = (torch.trapezoid(values) if grid.closed else values.sum(-1)) * grid.spacing
        return values

    def __call__(self, solution: Solution) -> PerTime:
        place = self.space.place
        frames = zip(place(solution.times), solution.coefficients.flatten(2).unbind(1), strict=True)
        return torch.stack([self._of_path(t, place(y)) for t, y in frames], dim=1)


def make_functionals(
    content: Mapping[str, Any], problem: Mapping[str, Any], fields: list[str], run: Settings
) -> dict[str, Functional]:
    """Each is a formula to integrate, or a `_target_` function of a `Solution`."""
    if "_target_" in problem:
        problem = {"fields": fields, "length": [axis.length for axis in run.problem._box.axes]}
    return {
        name: hydra.utils.instantiate(spec, _partial_=True)
        if isinstance(spec, Mapping)
        else _Integral(f"task.functionals.{name}", spec, Builder(problem), run)
        for name, spec in content.items()
    }
