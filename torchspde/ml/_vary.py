"""Parameters that are drawn anew for every sample of a dataset."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._accuracy.reruns import UNFIT
from .._core import validate
from .._core.errors import InputError, SPDEError
from .._core.interruptions import pass_on_interruption
from .._noise.address import PARAMETERS
from .._noise.stream import standard_normals
from .._operators.initial import Rows
from .._operators.spde import SPDE
from .._runs import footprint
from .._runs.settings import Settings
from .._solver.integrator import Integrator

_NUMBERS_PER_SOLVE = 2**20


def check_range(name: str, given: object) -> tuple[float, float]:
    """The low and the high end of a varied parameter."""
    ends = list(given) if validate.is_list(given) else []  # type: ignore[call-overload]
    if len(ends) != 2 or not ends[0] <= ends[1]:
        raise InputError(f"vary: {name}={given!r} is not valid: give (low, high).")
    return validate.finite(name, ends[0]), validate.finite(name, ends[1])


class Variation:
    """The problems that `make` gives for keyword parameters, each uniform in its range."""

    def __init__(
        self, make: Callable[..., SPDE], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self._make = make
        self._names = list(ranges)
        self._low, self._high = torch.tensor(list(ranges.values()), dtype=torch.float64).T

    def problem(self, parameters: Annotated[Tensor, "parameters *columns"]) -> SPDE:
        return self._make(**dict(zip(self._names, parameters.unbind(), strict=True)))

    def _middle(self) -> Annotated[Tensor, "parameters"]:
        return (self._low + self._high) / 2

    def problem_at_middle(self) -> SPDE:
        return self.problem(self._middle())

    def problem_off_middle(self, name: str) -> SPDE:
        """The problem with this one parameter halfway from its middle to its high end."""
        index = self._names.index(name)
        parameters = self._middle()
        parameters[index] += (self._high[index] - self._low[index]) / 4
        return self.problem(parameters)

    def spanning_problems(self, count: int) -> list[SPDE]:
        """So many problems, in which each parameter lies once in each such part of its range."""
        parts = np.tile(np.arange(count), (len(self._names), 1))
        shuffled = np.random.default_rng(0).permuted(parts, axis=1)
        settings = self._low + (self._high - self._low) * torch.as_tensor(shuffled.T + 0.5) / count
        return [self.problem(parameters) for parameters in settings]

    def drawn(self, run: Settings, rows: Rows) -> Annotated[Tensor, "samples parameters"]:
        """The parameters of these samples, which depend only on the seed and the path."""
        paths = run.paths.start + rows
        shape = (len(self._names),)
        normals = standard_normals(run.seed, paths, 1, shape, PARAMETERS, torch.device("cpu"))
        return self._low + (self._high - self._low) * torch.special.ndtr(normals)

    def run_of(self, run: Settings, rows: Rows) -> Settings:
        """The run whose first paths are these samples. Several get their parameters as columns."""
        if len(rows) == 1:
            problem = self.problem(self.drawn(run, rows)[0])
            return dataclasses.replace(run, problem=problem).subset(rows)
        # As many paths as axes or fields could be taken for those, and two cannot be traced.
        while len(rows) in (2, len(run.modes), run.problem.fields):
            rows = np.append(rows, rows[-1])
        columns = self.drawn(run, rows).T.reshape(-1, len(rows), *[1] * len(run.modes))
        return dataclasses.replace(
            run,
            problem=self.problem(columns),
            paths=range(len(rows)),
            numbers=tuple(run.path_numbers(rows).tolist()),
        )

    def samples_per_solve(self, run: Settings) -> int:
        """How many samples one solve takes.

        It is 1 unless the problem gives with columns of parameters what it gives with numbers.
        """
        if run.has_rows:
            return 1
        samples = np.arange(min(len(run.paths), 5))
        try:
            at_once = self._first_steps(run, samples)[[0, -1]]
        except (SPDEError, AttributeError, *UNFIT) as error:
            pass_on_interruption(error)
            return 1
        first = self._first_steps(run, samples[:1])
        last = self._first_steps(run, samples[-1:])
        apart = torch.cat([first, last])
        tolerance = 1e3 * torch.finfo(apart.dtype).eps * apart.abs().max().item()
        if not torch.allclose(at_once, apart, 0.0, tolerance):
            return 1
        return max(_NUMBERS_PER_SOLVE // footprint.width(run), 1)

    def _first_steps(self, run: Settings, samples: Rows) -> Annotated[Tensor, "samples size"]:
        own = dataclasses.replace(self.run_of(run, samples), compile=False)
        rows = np.arange(len(own.paths))
        integrator = Integrator(own, whole=len(rows) > 1)
        *_, (_, y) = integrator.march(rows, 0, integrator.initial(rows), min(2, run.steps))
        return y[: len(samples)]
