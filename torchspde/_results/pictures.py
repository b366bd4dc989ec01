"""What the plots and films of a solution show."""

import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import Axis
from .._bases.domain import Domain, Extent
from .._bases.grids import Grid, Grids, Nodes
from .._core import validate
from .._core.complex_pairs import part_names
from .._core.phrases import only_if
from .._display.frames import Frames, Shown, Slice, slice_positions, with_stops
from .formula_values import SolutionFormula
from .quantities import FieldChoice, Quantity, in_batches, quantities_of
from .saved_paths import SavedPaths
from .wall_convergence import check_near_walls

# By the number of axes that are drawn, the cells on each that make a few modes look smooth.
_SMOOTH = {1: 256, 2: 128}


def extents_of(domain: Domain) -> dict[str, Extent]:
    """The range of each coordinate, by its name."""
    return dict(zip(domain.coordinate_names, domain.extents, strict=True))


def _grids(solution: SavedPaths, positions: Mapping[str, float]) -> list[Grid | Nodes]:
    """Fine grids that reach the walls, with one point along an axis that is cut."""
    domain = solution._domain
    smooth = _SMOOTH[domain.coordinates - len(positions)]
    counts = tuple(max(count, smooth) for count in solution._modes)
    grids = domain.result_grids(counts)
    for axis, basis in enumerate(domain.bases):
        name = domain.coordinate_names[domain.coordinates_along(axis)[0]]
        if name in positions and basis.coordinates == 1:
            grids[axis] = Nodes(np.array([positions[name] - basis.start]), np.ones(1))
        elif isinstance(basis, Axis):
            if domain.extent_along(axis).periodic and counts[axis] > smooth:
                # With both ends of a circle, so many modes would lose their FFT.
                continue
            cells = max(solution._modes[axis] + 1, smooth)
            grids[axis] = Grid(basis.length, cells, 0.0, cells + 1)
    return grids


def _real_values(
    quantity: Quantity, solution: SavedPaths, grids: Grids
) -> dict[str, Annotated[Tensor, "paths times *points"]]:
    """A quantity by its name, or the parts and the modulus of a complex one."""
    values = quantity.values(solution, grids)
    name = quantity.name
    if not values.is_complex():
        return {name: values}
    re, im = part_names([name]) if quantity.slots else (f"re({name})", f"im({name})")
    return {re: values.real, im: values.imag, f"|{name}|": values.abs()}


def _shown(quantity: Quantity, solution: SavedPaths, grids: Grids) -> list[Shown]:
    """Its values on a single path, or their mean and standard deviation over several."""
    paths, times = solution.coefficients.shape[:2]
    points = math.prod(grid.size for grid in grids) * len(solution.field_names)
    numbers = max(times * points, solution.coefficients[0].numel())
    # The sums are of differences from the first path, which keeps a small variance exact.
    first: dict[str, Tensor] = {}
    totals: dict[str, Tensor] = {}
    squares: dict[str, Tensor] = {}
    for batch in in_batches(solution, numbers):
        for name, values in _real_values(quantity, batch, grids).items():
            if paths == 1:
                first[name] = values[0]
                continue
            differences = values - first.setdefault(name, values[0].double().clone())
            totals[name] = totals.get(name, 0) + differences.sum(0)
            squares[name] = squares.get(name, 0) + differences.square().sum(0)
    if paths == 1:
        return [Shown(name, values.numpy(force=True)) for name, values in first.items()]
    shown = []
    for name, total in totals.items():
        mean = first[name] + total / paths
        variance = (squares[name] - total**2 / paths).clamp(min=0) / (paths - 1)
        shown.append(Shown(name, mean.numpy(force=True), variance.sqrt().numpy(force=True)))
    return shown


def _paths_to_show(solution: SavedPaths, path: int | str | None) -> tuple[SavedPaths, str]:
    """One path, or all that did not fail for a mean, and the words for that choice."""
    count = len(solution.coefficients)
    is_mean = path is None or (isinstance(path, str) and validate.choice("path", path, ["mean"]))
    if is_mean and count > 1:
        return solution._survivors(), solution._survivors_in_words
    row = 0 if is_mean else validate.count("path", path, -count, count - 1)
    words = f"path {solution._path_numbers[row]}"
    if solution.failed is not None and solution.failed[row]:
        words += ", which failed"
    return solution._picked([row]), words


def _with_blanks_explained(frames: Frames) -> Frames:
    names = [each.name for each in frames.shown if not np.isfinite(each.centre).all()]
    if not names:
        return frames
    on_some_path = only_if(frames.has_spread, " on some path")
    return frames.with_remark(f"blank where {' or '.join(names)} is not finite{on_some_path}")


@torch.no_grad()
def frames_of(
    solution: SavedPaths,
    when: list[int] | None = None,
    path: int | str | None = None,
    field: FieldChoice = None,
    slice: Slice = None,
) -> Frames:
    """The frames at the positions `when`, by default at all. The rest is as for `Solution.plot`."""
    domain = solution._domain
    positions = slice_positions(slice, extents_of(domain))
    quantities = quantities_of(solution, field)
    chosen = solution if when is None else solution._picked(times=when)
    chosen, words = _paths_to_show(chosen, path)
    grids = _grids(solution, positions)
    points = [along for axis in domain.points_of(grids) for along in np.atleast_2d(axis)]
    for formula in [each.name for each in quantities if not each.slots]:
        check_near_walls(SolutionFormula("field", formula, chosen), chosen, grids)
    frames = Frames(
        times=chosen.times.numpy(force=True),
        axes=dict(zip(domain.coordinate_names, points, strict=True)),
        shown=[each for quantity in quantities for each in _shown(quantity, chosen, grids)],
        paths=words,
    )
    if chosen.stop_times is not None:
        frames = with_stops(frames, chosen.stop_times.numpy(force=True))
    if not chosen._failures:
        frames = _with_blanks_explained(frames)
    return frames.sliced(positions, domain.cells)
