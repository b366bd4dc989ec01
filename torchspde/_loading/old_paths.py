"""A solution from a paths.npz of the first release, which did not store the basis."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from .._bases.box import Box, box_of, domain_of
from .._bases.intervals import Dirichlet, Interval, Neumann, Periodic
from .._core.errors import InputError, SPDEError
from .._core.types import JsonDict
from .._results.solution import Solution
from .._schemes.cost import Evaluations
from .._storage.files import Arrays


def _shortest(value: float, slack: float) -> float:
    """The number with the fewest digits within `slack`, as someone would have typed it."""
    # Adding 0 turns −0 into 0.
    rounded = (round(value, digits) + 0.0 for digits in range(18))
    return next((number for number in rounded if abs(number - value) <= slack), value)


def _axes_with(x: np.ndarray) -> Iterator[Interval]:
    """The intervals whose collocation points may be `x`."""
    for kind in (Dirichlet, Neumann, Periodic):
        unit = kind().grid_for(len(x), "collocation").points
        if unit[-1] > 0 and x[-1] > 0 and np.allclose(unit / unit[-1], x / x[-1], 0, 1e-12):
            length = float(x[-1] / unit[-1])
            yield kind(_shortest(length, 4 * np.spacing(length)))


def _boxes_from_values(arrays: Arrays, slack: float) -> Iterator[Box]:
    """The boxes that may have given the stored points and values."""
    grid = [arrays[name] for name in "xyz" if name in arrays]
    for axes in itertools.product(*map(_axes_with, grid)):
        box = Box(*axes)
        yield box
        if len(axes) == 1 and isinstance(axes[0], Dirichlet) and len(grid[0]) > 1:
            # What the series leaves of the values is the line between the walls' values.
            first = torch.from_numpy(arrays["coefficients"][0, 0]).double()
            rest = arrays["values"][0, 0] - domain_of(box).evaluate(first, grid).numpy()
            line = np.polynomial.Polynomial.fit(grid[0], rest.reshape(-1, len(grid[0]))[0], 1)
            length = axes[0].length
            left, right = (_shortest(float(line(x)), slack / 100) for x in (0, length))
            yield Box(Dirichlet(length, left, right))


def _box_from_config(folder: Path) -> Iterator[Box]:
    """The box in the folder's formulas, which is exact. A `_target_` is never imported."""
    import yaml

    from .._formulas.equation import EquationBuilder

    with contextlib.suppress(OSError, SPDEError, yaml.YAMLError, KeyError, TypeError):
        problem = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))["problem"]
        if "_target_" not in problem:
            yield box_of(EquationBuilder(problem).domain)


def solution_of_old_paths(
    path: Path, header: JsonDict, arrays: Arrays, settings: JsonDict
) -> Solution:
    """The solution, in a basis that gives the stored points and values. It has no cost."""
    coefficients = torch.from_numpy(arrays["coefficients"])
    values = arrays["values"]
    grid = [arrays[name] for name in "xyz" if name in arrays]
    slack = 1000 * float(np.finfo(values.dtype).eps * np.abs(values[0]).max())
    if "seed" not in settings:
        raise InputError(f"{path} needs the run.json that was beside it, which has the seed.")
    for box in itertools.chain(_box_from_config(path.parent), _boxes_from_values(arrays, slack)):
        domain = domain_of(box)
        solution = Solution(
            torch.from_numpy(arrays["t"]).to(coefficients),
            coefficients,
            Evaluations(),
            0.0,
            False,
            domain,
            seed=settings["seed"],
            paths=range(len(values)),
            stop_times=coefficients.new_full((len(values),), torch.inf),
            failed=torch.zeros(len(values), dtype=torch.bool),
            field_names=tuple(header["fields"]),
        )
        points = domain.result_points(values.shape[-domain.mode_axes :])
        same_grid = len(points) == len(grid) and all(map(np.allclose, points, grid))
        if same_grid and np.abs(solution.values()[0].numpy() - values[0]).max() <= slack:
            return solution
    raise InputError(
        f"The basis of {path} cannot be told from its values. numpy.load gives its arrays."
    )
