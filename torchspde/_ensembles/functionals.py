"""Numbers per path and time that a simulation averages."""

import functools
from collections.abc import Callable, Mapping
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.lattice_space import space_for_formulas
from .._bases.product_rule import Cofactor
from .._checks.tolerance import changes_with_other_paths
from .._core.complex_pairs import Pair
from .._core.errors import InputError, SPDEError
from .._core.functions import shaped
from .._core.per_path import PathAxis
from .._core.stored import stored_as
from .._core.types import Coeffs, Scalar
from .._engines.frame_function import FrameFunction, PerTime
from .._formulas.scope import scope_of
from .._jobs.keys import first_states
from .._operators import derivatives
from .._operators.inputs import Inputs
from .._operators.pointwise import coordinates_for
from .._results.solution import Solution
from .._runs.settings import Settings
from .._solver.solve import as_solution

PerPathValue = Annotated[Tensor, "paths"]
Functional = Callable[[Solution], PerTime]


@stored_as("Integral", "formula")
class FormulaFunctional:
    """The integral over the domain of a formula in the solution of a run.

    A formula that has done its own integrating, such as sqrt(integral(u^2)), is taken as it is.
    """

    def __init__(self, label: str, text: object, run: Settings) -> None:
        problem = run.problem
        domain = problem.domain
        self.formula = scope_of(problem).of_solution(label, text, domain)
        self._label = label
        self._text = text
        self._run = run
        paths = PathAxis(len(run.paths) if run.step_has_rows else 1)
        # A lattice must know how far its coefficients were rounded.
        place = run.place.setup if problem.bounds is None else run.place
        self._space = space_for_formulas(
            domain, problem.fields, run.modes, place, paths, problem.bounds
        )
        if self.formula.facts.has_wick_powers:
            self._space.free_field = run.discretization(run.place.setup).space.free_field
        listed = [derivatives.parse(words) for words in self.formula.derivatives]
        self._inputs = Inputs(self.formula, listed, self._space)
        self._x = coordinates_for(self.formula, self._space)
        self._on_grid = self.formula._projected_on(self._space, label, Cofactor.PRODUCT)
        weights = [grid.weights for grid in self._space.grids]
        self._weights = self._space.place(functools.reduce(np.multiply.outer, weights))

    def for_run(self, run: Settings) -> "FormulaFunctional":
        """The same formula for another run, such as one with other rows of per-path values."""
        return FormulaFunctional(self._label, self._text, run)

    def _of_paths(self, t: Scalar, y: Coeffs, since: Scalar | None = None) -> PerPathValue:
        """Its values at the time t, for paths whose walls have the data of the time `since`."""
        space = self._space
        inputs = [space.unpack(values) for values in self._inputs(t, y, since)]
        (result,) = self._on_grid.evaluated(t, self._x, *inputs)
        if isinstance(result, Pair):
            raise InputError(f"{self._label} is complex. Take its re, im or abs, as in abs(u)^2.")
        values = shaped(self._label, result, (len(y), *space.points), y)
        if self.formula.is_total:
            return values.flatten(1)[:, 0]
        return (values * self._weights).sum(tuple(range(1, values.dim())))

    def _of_stopped_paths(self, t: Scalar, y: Coeffs, stop_times: PerPathValue) -> PerPathValue:
        """Its values at one saved time. A path that has stopped keeps the walls' data of then."""
        ends = stop_times.to(t).clamp(max=t)
        result = y.new_zeros(len(y))
        for end in ends.unique():
            is_own = ends == end
            if self._space.paths.has_values:
                # The formula or the walls hold a value for each path, and so take all of them.
                result[is_own] = self._of_paths(t, y, end)[is_own]
            else:
                result[is_own] = self._of_paths(t, y[is_own], end)
        return result

    def __call__(self, solution: Solution) -> PerTime:
        space = self._space
        times = space.place(solution.times)
        history = space.place(solution._split().coefficients.flatten(2))
        walls_move = space.walls is not None and space.walls.moves
        stop_times = solution.stop_times
        if walls_move and stop_times is not None and stop_times.isfinite().any():
            frames = zip(times, history.unbind(1), strict=True)
            return torch.stack([self._of_stopped_paths(t, y, stop_times) for t, y in frames], 1)
        reads_time = walls_move or self.formula.facts.reads_t
        of_frames = FrameFunction(self._of_paths, self._run, reads_time, space.paths.has_values)
        return of_frames(times, history)


def integral_of(label: str, text: object, run: Settings) -> FormulaFunctional:
    """The functional that a formula stands for."""
    return FormulaFunctional(label, text, run)


def evaluate(name: str, functional: Functional, solution: Solution) -> PerTime:
    """A functional's values, checked to be one for each path and time."""
    label = f"The functional {name}"
    shape = solution.coefficients.shape[:2]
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
    functions = {}
    for name, functional in functionals.items():
        if isinstance(functional, FormulaFunctional):
            # A formula may have a complex value, but it cannot mix paths.
            zeros = run.place(0.0).expand(1, run.saves, run.state_size)
            ends = as_solution(run, zeros, 0.0, False)._picked(times=[0, run.saves - 1])
            evaluate(name, functional, ends)
        else:
            functions[name] = functional
    if functions:
        _refuse_mixed_paths(functions, run)


def _refuse_mixed_paths(functionals: Mapping[str, Functional], run: Settings) -> None:
    # With as many paths as times, one number per path would pass for one per time.
    count = 4 if run.saves == 3 else 3
    if len(run.paths) == 1:
        count = 1
    states = first_states(run, 2 * count - 1)
    if states is None:
        return
    # Paths must differ even before any noise has acted.
    states = states * run.place(range(20, 20 + len(states)))[:, None] / 20
    # A value far below the size of the states may be nothing but their rounding.
    scale = states.abs().max() * torch.finfo(states.dtype).eps ** 0.5

    def of_middle_path(name: str, is_last: bool) -> Tensor:
        """That path is the last and largest of one batch, and the first and least of another."""
        batch = states[:count] if is_last else states[count - 1 :]
        history = batch[:, None].expand(-1, run.saves, -1).clone()
        values = evaluate(name, functionals[name], as_solution(run, history, 0.0, False))
        return values[-1] if is_last else values[0]

    for name in functionals:
        as_last = functools.partial(of_middle_path, name, True)
        as_first = functools.partial(of_middle_path, name, False)
        if changes_with_other_paths(as_last, as_first, scale):
            raise InputError(
                f"The functional {name} mixes paths: its value for one path depends on the "
                "others. Axis 0 counts the paths, so reduce only over space, as in mean(-1). "
                "The mean and the variance over paths are taken for you."
            )
