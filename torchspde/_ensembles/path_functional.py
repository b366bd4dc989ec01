"""A user's functional that gives one number for each path."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError, SPDEError
from .._results.solution import Solution
from .._runs.settings import Settings
from . import functionals

PathValues = Annotated[np.ndarray, "paths"]
FunctionalLike = str | Callable[[Solution], Annotated[Tensor, "paths"]]
PerPath = PathValues  # BRIDGE: use PathValues


def check(label: str, given: Any) -> FunctionalLike:
    if not (isinstance(given, str) or callable(given)):
        raise InputError(
            f"{label}={given!r:.60} is not valid: give a formula to integrate, such as 'u^2', or "
            "a function from a Solution to one number for each path."
        )
    return given


def name_of(given: FunctionalLike) -> str:
    function = getattr(given, "func", given)
    name = getattr(function, "__name__", type(function).__name__)
    return given if isinstance(given, str) else name.replace("<lambda>", "f")


def _result_of(function: Callable[[Solution], Any], solution: Solution, frames: list[int]) -> Any:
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


def _at_the_end(function: Callable[[Solution], Any]) -> functionals.Functional:
    """`function` in the form of a functional of paths and times, for one time."""

    def call(solution: Solution) -> Any:
        paths, times, *others = solution.coefficients.shape
        result = _result_of(function, solution, frames := list(range(times)))
        shape = tuple(result.shape) if isinstance(result, Tensor | np.ndarray) else None
        per_time = shape == (paths, times)
        if per_time and times in others:
            # As many modes or fields would pass for times.
            per_time = _result_of(function, solution, [*frames, times - 1]).shape != shape
        if not per_time and shape not in ((paths,), (paths, 1)):
            got = repr(result) if shape is None else f"shape {shape}"
            raise InputError(
                f"The functional returned {got:.60}: return one number for each path, shaped "
                f"({paths},). Axis 0 counts the paths, so reduce only over the others. The mean "
                "over paths is taken for you."
            )
        return result.reshape(paths, -1)[:, -1:]

    return call


class PathFunctional:
    """For the solutions of one run. Of a number for each path and time, the last time counts."""

    def __init__(self, label: str, given: FunctionalLike, run: Settings) -> None:
        self._name, self._run, self._is_formula = name_of(given), run, isinstance(given, str)
        self._per_time = (
            functionals.integral_of(label, given, run)
            if isinstance(given, str)
            else _at_the_end(given)
        )

    def rehearse(self) -> None:
        """Meet a wrong shape, or a functional that mixes paths, before any work."""
        functionals.rehearse({self._name: self._per_time}, self._run)

    @torch.no_grad()
    def __call__(self, solution: Solution) -> PathValues:
        if self._is_formula:
            solution = solution._picked(times=slice(-1, None))
        values = functionals.evaluate(self._name, self._per_time, solution)[:, -1]
        return values.double().numpy(force=True)
