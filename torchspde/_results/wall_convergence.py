"""A warning for higher derivatives that are asked for at a wall where their series fails.

Every sine has u_xx = 0 at a wall, whatever the solution has there. The series of that derivative
then overshoots within a few cells of the wall, at any number of modes. So the upper half of the
modes adds as much there as the lower half does, which is what is looked for.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, cast

import numpy as np
import torch
from torch import Tensor

from .._bases.box_lift import BoxLift
from .._bases.grids import Grids, Nodes
from .._bases.interval_product import IntervalProduct
from .._bases.lift import Lift
from .._core.errors import warn
from .._core.types import Shape
from .._display.frames import snapshot_indices
from .._operators import derivatives
from .._operators.derivatives import Words
from .._operators.inputs import fields_read
from .formula_values import SolutionFormula
from .saved_paths import SavedPaths

ByFrame = Annotated[Tensor, "frames paths"]
# Further from a wall, a series is off by less than a tenth of what it misses at the wall.
_NEAR_CELLS = 2
# The share of a derivative's largest value that the upper half of the modes may add.
_TOLERANCE = 0.03
# A derivative counts as 0 below this share of what the field's range would give it.
_NEGLIGIBLE = 1e-3
_PATHS = 4


def _upper_half(shape: Shape, modes: Sequence[float]) -> Annotated[np.ndarray, "size"]:
    """Which of the modes of this `shape` are past half of `modes` along some axis."""
    numbers = np.indices(shape).reshape(len(shape), math.prod(shape))
    return np.asarray((numbers >= np.reshape(modes, (-1, 1)) / 2).any(0))


def _upper_half_of_lift(lift: Lift, modes: Sequence[float]) -> Annotated[np.ndarray, "amplitudes"]:
    """The same for the modes along the walls."""
    masks = []
    for part in lift.parts.values():
        box = cast(BoxLift, part)
        for axis in box.walled:
            along = tuple(np.delete(box.wall_modes, axis))
            masks += [_upper_half(along, np.delete(modes, axis).tolist())] * 2
        if box.has_corners:
            masks.append(np.zeros(box.sizes[-1], bool))
    return np.concatenate(masks)


class _WallProbe:
    """The derivatives of one `field` of a few paths and frames, near the walls of a box."""

    def __init__(self, formula: SolutionFormula, field: int) -> None:
        self._formula = formula
        self._field = field
        self._domain = cast(IntervalProduct, formula.space.domain.of_field(field))
        self._modes = formula.space.modes

    def _largest(self, values: Annotated[Tensor, "frames paths fields*points"]) -> ByFrame:
        return values.chunk(self._formula.space.fields, -1)[self._field].abs().amax(-1)

    def _derivative(self, words: Words, grids: Grids, upper_half: bool = False) -> Tensor:
        space = self._formula.space
        walls = self._formula.walls
        y = self._formula.coefficients_at(slice(None))
        if upper_half:
            axes = zip(self._modes, self._domain.extents, strict=True)
            modes = [math.inf if extent.periodic else count for count, extent in axes]
            y = y * y.new_tensor(_upper_half(self._modes, modes)).tile(space.fields)
            if walls is not None:
                is_upper = _upper_half_of_lift(walls.lift, modes)
                walls.amplitudes = walls.amplitudes * y.new_tensor(is_upper)
        return derivatives.BoundDerivative(words, space, space.seen_on(dict(enumerate(grids))))(y)

    def _near_walls(self, words: Words, grids: Grids) -> Iterator[tuple[int, float, np.ndarray]]:
        """The axis and the position of each wall in doubt, with the points that stand for it."""
        order = _order(words)
        for axis, (basis, grid) in enumerate(zip(self._domain.bases, grids, strict=True)):
            cell = basis.length / (self._modes[axis] + 1)
            for side, robin in enumerate(basis.robin_coefficients or ()):
                if robin is not None and order == 2 and len(set(words)) == 1:
                    # Modes with a given slope can take any curvature.
                    continue
                wall = side * basis.length
                distance = np.abs(grid.points - wall).min()
                if distance < _NEAR_CELLS * cell:
                    # At the wall itself, both halves may give the same wrong value.
                    yield axis, basis.start + wall, np.abs(wall - np.array([distance, cell]))

    def _size(self, words: Words) -> ByFrame:
        """The derivative's largest value, or what stands for it if it vanishes."""
        grids = self._formula.space.domain.result_grids(self._modes)
        u = self._derivative((), grids).chunk(self._formula.space.fields, -1)[self._field]
        order = _order(words) - 2 * words.count("invlap")
        rounding = 1e3 * torch.finfo(u.dtype).eps * max(self._modes) ** order * u.abs().amax(-1)
        length = min(basis.length for basis in self._domain.bases)
        least = (_NEGLIGIBLE * (u.amax(-1) - u.amin(-1)) + rounding) / length**order
        return torch.maximum(self._largest(self._derivative(words, grids)), least)

    def fault(self, words: Words, grids: Grids) -> tuple[str, int] | None:
        """A wall near the `grids` at which the derivative has not converged, and the last frame."""
        near = list(self._near_walls(words, grids))
        if not near:
            return None
        size = self._size(words)
        # At a corner, the points have to leave both walls.
        points = [grid.points for grid in grids]
        for axis, _, probes in near:
            points[axis] = np.union1d(points[axis], probes)
        for axis, position, probes in near:
            probed = [
                Nodes(x, np.ones(len(x))) for x in (*points[:axis], probes, *points[axis + 1 :])
            ]
            added = self._largest(self._derivative(words, probed, upper_half=True))
            frames = (added > _TOLERANCE * size).any(1).nonzero()
            if len(frames):
                return f"{derivatives.COORDINATES[axis]} = {position:g}", int(frames[-1])
        return None


def _order(words: Words) -> int:
    """How often the words differentiate."""
    return sum(words.count(word) for word in derivatives.AXES) + 2 * words.count("lap")


def _higher_derivatives(formula: SolutionFormula) -> Iterator[tuple[Words, int]]:
    """Those of the second order or more that a formula reads, each with the number of its field."""
    for number, text in enumerate(formula.formula.derivatives, start=1):
        words = derivatives.parse(text)
        if _order(words) >= 2 and derivatives.COUNTERTERM not in words:
            for field in sorted(fields_read([formula.formula], number, formula.space)):
                yield words, field


@torch.no_grad()
def check_near_walls(formula: SolutionFormula, solution: SavedPaths, grids: Grids) -> None:
    """Warn if the `grids` come near a wall at which a derivative in the formula is wrong."""
    wanted = list(_higher_derivatives(formula))
    if not wanted or not isinstance(solution._domain, IntervalProduct):
        return
    few = solution._picked(slice(_PATHS), snapshot_indices(len(solution.times)))
    if formula.formula.facts.has_wick_powers:
        # Its constants are known only for all paths.
        few = solution._picked(times=snapshot_indices(len(solution.times)))
    sample = SolutionFormula(formula.label, formula.text, few)
    for words, field in wanted:
        fault = _WallProbe(sample, field).fault(words, grids)
        if fault is None:
            continue
        wall, frame = fault
        name = "(".join([*words, few._split().field_names[field]]) + ")" * len(words)
        warn(
            f"{formula.label}={formula.text!r} reads {name}, whose series has not converged near "
            f"the wall {wall} at t={few.times[frame]:g}. The modes fix such a derivative at a wall "
            "whatever the solution has there, so more modes may only narrow the layer in which it "
            "is wrong. Take points that are several cells of solution.grid from the walls, or "
            "work out the wall's value from the equation."
        )
        return
