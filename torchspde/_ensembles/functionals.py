"""Numbers per path and time that a simulation averages."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.complex_pairs import Pair
from .._core.errors import InputError, SPDEError
from .._core.functions import shaped
from .._core.stored import stored_as
from .._formulas.functions import COORDINATES, Formulas
from .._formulas.scope import scope_of
from .._formulas.tree import walk
from .._jobs.keys import ROUNDING, first_states
from .._operators import derivatives
from .._operators.inputs import input_of
from .._results.solution import Solution
from .._runs.settings import Settings
from .._solver.solve import as_solution

PerTime = Annotated[Tensor, "paths times"]
Functional = Callable[[Solution], PerTime]


@stored_as("Integral", "formula")
class Integral:
    """The integral over the domain of `formula(t, x, u, *formula.derivatives)`.

    A formula that has done its own integrating, such as sqrt(integral(u^2)), is taken as it is.
    """

    def __init__(self, label: str, formula: Any, run: Settings) -> None:
        self.formula, self._label = formula, label
        self._space = Space(
            run.problem.basis_box, run.problem.fields, run.modes, "galerkin", run.place.setup
        )
        if any(derivatives.COUNTERTERM in words for words in formula.derivatives):
            self._space.free_field = run.discretization(run.place.setup).space.free_field
        self._inner = formula.integrals_on(self._space)
        names = ("", *formula.derivatives)
        self._inputs = [input_of(derivatives.parse(n), self._space) for n in names]

    def _of_paths(self, t: Tensor, y: Tensor, since: Tensor) -> Tensor:
        space = self._space
        with self._inner.held(t, y, since) if self._inner else contextlib.nullcontext():
            inputs = [space.unpack(to(y, since)) for to in self._inputs]
            (values,) = self.formula.evaluated(t, space.x, *inputs)
        if isinstance(values, Pair):
            raise InputError(f"{self._label} is complex. Take its re, im or abs, as in abs(u)^2.")
        values = shaped(self._label, values, (len(y), *space.points), y)
        if self.formula.is_total:
            return values.flatten(1)[:, 0]
        for grid in reversed(space.grids):
            values = values @ space.place(grid.weights)
        return values

    def _of_frame(self, t: Tensor, y: Tensor, stop_times: Tensor | None) -> Tensor:
        """A path that has stopped keeps the walls' data of that moment."""
        walls = self._space.walls
        if stop_times is None or walls is None or not walls.moves:
            return self._of_paths(t, y, t)
        ends, result = stop_times.to(t).clamp(max=t), y.new_zeros(len(y))
        for end in ends.unique():
            result[ends == end] = self._of_paths(t, y[ends == end], end)
        return result

    def __call__(self, solution: Solution) -> PerTime:
        place, states = self._space.place, solution._split().coefficients.flatten(2)
        frames = zip(place(solution.times), states.unbind(1), strict=True)
        return torch.stack([self._of_frame(t, place(y), solution.stop_times) for t, y in frames], 1)


def integral_of(label: str, text: Any, run: Settings) -> Integral:
    box, scope = run.problem.basis_box, scope_of(run.problem)
    words = (*derivatives.AXES[: box.coordinates], "lap", "invlap", derivatives.COUNTERTERM)
    tree = scope.parse(label, text, ["t", *COORDINATES[: box.coordinates]], scope.fields, words)
    if any(part[0] == "outer" for part in walk(tree)):
        raise InputError(f"{label}: differentiate only the fields here, as in dx(u)^2.")
    formula = Formulas([tree], scope.fields, box, scope.tensors(tree), scope.is_complex)
    return Integral(label, formula, run)


def evaluate(name: str, functional: Functional, solution: Solution) -> PerTime:
    label, shape = f"The functional {name}", solution.coefficients.shape[:2]
    try:
        result = functional(solution._joined())
    except SPDEError:
        raise
    except Exception as error:
        raise InputError(
            f"{label} failed with {type(error).__name__}: {str(error)[:200]}. It gets a Solution "
            f"with coefficients shaped {tuple(solution.coefficients.shape)}, and must return "
            f"(paths, times) = {tuple(shape)}."
        ) from error
    return shaped(label, result, shape, solution.times)


@torch.no_grad()
def rehearse(functionals: Mapping[str, Functional], run: Settings) -> None:
    """Try each on a few paths that stand still, so that a wrong one fails before the run."""
    # With as many paths as times, one number per path would pass for one per time.
    count = 1 if len(run.paths) == 1 else 4 if run.saves == 3 else 3
    if not functionals or (states := first_states(run, 2 * count - 1)) is None:
        return
    # Paths must differ even before any noise has acted.
    states = states * run.place(range(20, 20 + len(states)))[:, None] / 20

    def trial(rows: slice) -> Solution:
        history = states[rows, None].expand(-1, run.saves, -1).clone()
        return as_solution(run, history, 0.0, False)

    for name, functional in functionals.items():
        # One path is the last and largest of one batch, and the first and least of another.
        last = evaluate(name, functional, trial(slice(count)))[-1]
        first = evaluate(name, functional, trial(slice(count - 1, None)))[0]
        share, floor = ROUNDING[run.place.dtype]
        if torch.allclose(first, last, rtol=share, atol=floor, equal_nan=True):
            continue
        # A functional that draws random numbers differs from itself, and cannot be judged.
        again = evaluate(name, functional, trial(slice(count)))[-1]
        if torch.allclose(again, last, rtol=share, atol=floor, equal_nan=True):
            raise InputError(
                f"The functional {name} mixes paths: its value for one path depends on the "
                "others. Axis 0 counts the paths, so reduce only over space, as in mean(-1). "
                "The mean and the variance over paths are taken for you."
            )
