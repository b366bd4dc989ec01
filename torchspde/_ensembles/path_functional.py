"""A user's functional that gives one number for each path."""

import functools
from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._checks.hidden_rows import with_first_values
from .._core.errors import InputError, SPDEError
from .._core.types import UserFunction
from .._results.solution import Solution
from .._runs.settings import Settings
from . import functionals

PathValues = Annotated[np.ndarray, "paths"]
FunctionalLike = str | Callable[[Solution], Annotated[Tensor, "paths"]]


def check(label: str, given: object) -> FunctionalLike:
    """`given`, if it is a formula or a function."""
    if not (isinstance(given, str) or callable(given)):
        raise InputError(
            f"{label}={given!r:.60} is not valid: give a formula to integrate, such as 'u^2', or "
            "a function from a Solution to one number for each path."
        )
    return given


def name_of(given: FunctionalLike) -> str:
    """The formula itself, or the name of the function."""
    if isinstance(given, str):
        return given
    function = getattr(given, "func", given)
    return getattr(function, "__name__", type(function).__name__).replace("<lambda>", "f")


def _call(function: UserFunction, solution: Solution, frames: list[int]) -> Tensor:
    """What the function gives for these frames of the solution. It is not yet checked."""
    # Indexing copies, so a functional may work in place.
    own = solution._picked(times=frames)
    try:
        return function(own)
    except SPDEError:
        raise
    except Exception as error:
        raise InputError(
            f"The functional failed with {type(error).__name__}: {str(error)[:200]}. It gets a "
            f"Solution with coefficients shaped {tuple(own.coefficients.shape)}, and must return "
            "one number for each path, at any number of modes."
        ) from error


def _at_the_end(function: UserFunction, solution: Solution) -> Annotated[Tensor, "paths 1"]:
    """The function's number for each path. If it has one for each time, that of the last."""
    paths, times, *other_sizes = solution.coefficients.shape
    frames = list(range(times))
    result = _call(function, solution, frames)
    shape = tuple(result.shape) if isinstance(result, Tensor | np.ndarray) else None
    is_per_time = shape == (paths, times)
    if is_per_time and times in other_sizes:
        # As many modes or fields would pass for times, so see whether one more frame shows.
        is_per_time = _call(function, solution, [*frames, frames[-1]]).shape != shape
    if not is_per_time and shape not in ((paths,), (paths, 1)):
        got = repr(result) if shape is None else f"shape {shape}"
        raise InputError(
            f"The functional returned {got:.60}: return one number for each path, shaped "
            f"({paths},). Axis 0 counts the paths, so reduce only over the others. The mean "
            "over paths is taken for you."
        )
    return result.reshape(paths, -1)[:, -1:]


class PathFunctional:
    """A functional that is ready for the solutions of one run, and gives a number for each path.

    Where the run has values for each path, a solution must have just the paths of that run.
    """

    def __init__(self, label: str, given: FunctionalLike, run: Settings) -> None:
        self._label = label
        self._given = given
        self._name = name_of(given)
        self._run = run
        self._per_time: functionals.Functional
        if isinstance(given, str):
            self._per_time = functionals.integral_of(label, given, run)
        else:
            self._per_time = functools.partial(_at_the_end, given)

    def rehearse(self) -> None:
        """Meet a wrong shape, or a functional that mixes paths, before any work."""
        if self._run.step_has_rows:
            PathFunctional(self._label, self._given, with_first_values(self._run)).rehearse()
        else:
            functionals.rehearse({self._name: self._per_time}, self._run)

    @torch.no_grad()
    def __call__(self, solution: Solution) -> PathValues:
        if isinstance(self._given, str):
            solution = solution._picked(times=slice(-1, None))
        values = functionals.evaluate(self._name, self._per_time, solution)[:, -1]
        return values.double().numpy(force=True)
