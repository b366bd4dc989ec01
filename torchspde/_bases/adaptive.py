"""A function of x as a polynomial on each of some panels, which shrink where it is rough.

Each axis has its own panels, and the function is read on the product of their Gauss points.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .grids import Nodes, PointArray, Points

# An axis along which a function is plainly constant may have a single point.
Samples = Annotated[Tensor, "rows *points"]
ByRow = Annotated[Tensor, "rows"]

ORDER = 8
_UNIT_POINTS, _UNIT_WEIGHTS = legendre.leggauss(ORDER)
# From a panel's values to its Legendre coefficients.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(_UNIT_POINTS, ORDER - 1)).T
# From a panel's values to its two highest coefficients, and to its values at its two ends.
_TO_TAIL_AND_ENDS = np.hstack(
    [TO_LEGENDRE[:, -2:], TO_LEGENDRE @ legendre.legvander([-1.0, 1.0], ORDER - 1).T]
)
# The most values, of all rows together, that are read at once.
MOST_VALUES = 2**22
_MOST_ROUNDS = 14


class _Effort(NamedTuple):
    """How far to refine: into how many `parts`, to what error, and to how many points."""

    parts: int
    tolerance: float
    most_points: int


# By the number of axes along which the function varies.
_EFFORT = {1: _Effort(8, 1e-7, 2**16), 2: _Effort(3, 1e-4, 2**20), 3: _Effort(2, 1e-3, 2**22)}


@dataclass(frozen=True, eq=False)
class PanelRule:
    """Gauss's rule on each panel between the `edges`, which are measured from the axis's start.

    At the edges among the `jumps`, the function is known to jump.
    """

    edges: Annotated[np.ndarray, "panels+1"]
    jumps: tuple[float, ...] = ()

    @functools.cached_property
    def widths(self) -> Annotated[np.ndarray, "panels"]:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Nodes:
        halves = self.widths[:, None] / 2
        points = self.edges[:-1, None] + halves * (_UNIT_POINTS + 1)
        return Nodes(points.ravel(), (halves * _UNIT_WEIGHTS).ravel())

    def with_edges(self, more: PointArray) -> "PanelRule":
        inside = more[(more > 0) & (more < self.edges[-1])]
        return PanelRule(np.union1d(self.edges, inside), self.jumps) if inside.size else self

    def with_jumps(self, jumps: PointArray) -> "PanelRule":
        if not len(jumps):
            return self
        return PanelRule(self.edges, (*self.jumps, *jumps)).with_edges(jumps)

    def split(self, panels: Sequence[int], parts: int) -> "PanelRule":
        """The rule with each of these panels cut into equal parts."""
        shares = np.arange(1, parts) / parts
        chosen = list(panels)
        return self.with_edges(self.edges[chosen, None] + self.widths[chosen, None] * shares)


@dataclass(frozen=True)
class Reading:
    """A function's `values` on the product of the `rules`' points."""

    rules: Sequence[PanelRule]
    values: Samples

    @property
    def axes(self) -> list[int]:
        """Those along which it varies."""
        return [axis for axis, size in enumerate(self.values.shape[1:]) if size > 1]

    @property
    def is_constant(self) -> bool:
        """Whether each row has a single value."""
        by_row = self.values.flatten(1)
        return bool((by_row == by_row[:, :1]).all())

    @property
    def peaks_at_a_wall(self) -> bool:
        """Whether its largest value is at an outermost point."""
        place = np.unravel_index(int(self.values.abs().argmax()), self.values.shape)
        return any(place[axis + 1] in (0, self.values.shape[axis + 1] - 1) for axis in self.axes)

    def along(self, axis: int, values: Samples) -> Annotated[Tensor, "rows n"]:
        """The mean of `values` over all axes but one."""
        for other in reversed(range(len(self.rules))):
            if other != axis:
                values = self._mean(other, values.movedim(other + 1, -1))
        return values

    def _mean(self, axis: int, values: Tensor) -> Tensor:
        if values.shape[-1] == 1:
            return values[..., 0]
        rule = self.rules[axis]
        return values @ values.new_tensor(rule.nodes.weights / rule.edges[-1])

    def mean(self, values: Samples) -> ByRow:
        return self._mean(0, self.along(0, values))

    @functools.cached_property
    def size(self) -> ByRow:
        """The mean of its absolute value, by which its errors are divided. It is never 0."""
        return self.mean(self.values.abs()).clamp(min=1e-300)

    def panel_errors(self, axis: int) -> Annotated[Tensor, "panels"]:
        """What each panel may add to the error of an integral, as a share of the `size`."""
        by_panel = self.values.movedim(axis + 1, -1).unflatten(-1, (-1, ORDER))
        parts = by_panel @ by_panel.new_tensor(_TO_TAIL_AND_ENDS)
        # A jump beyond a panel's outermost point shows only against the next panel.
        rule = self.rules[axis]
        gaps = (parts[..., 1:, 2] - parts[..., :-1, 3]).abs()
        gaps = gaps * gaps.new_tensor(~np.isin(rule.edges[1:-1], rule.jumps))
        gaps = torch.nn.functional.pad(gaps, (1, 1))
        errors = parts[..., :2].abs().sum(-1) + 0.05 * (gaps[..., 1:] + gaps[..., :-1])
        shares = errors.new_tensor(rule.widths / rule.edges[-1])
        return (self.along(axis, errors.movedim(-1, axis + 1)) / self.size[:, None]).amax(
            0
        ) * shares


class Refinement(NamedTuple):
    """The `last` reading, and the one `before` it unless the last has met its tolerance.

    `is_unbounded` says that the function has a pole, or is not finite.
    """

    last: Reading
    before: Reading | None = None
    is_unbounded: bool = False


def read(evaluate: Callable[[Points], Samples], rules: Sequence[PanelRule]) -> Reading:
    """The function on these rules, without gradients."""
    with torch.no_grad():
        return Reading(rules, evaluate([rule.nodes.points for rule in rules]).detach())


def refined(evaluate: Callable[[Points], Samples], reading: Reading) -> Refinement:
    """The function on panels that are cut until it is resolved, or until they are too many."""
    effort = _EFFORT[len(reading.axes)]
    before = None
    peaks = []
    for _ in range(_MOST_ROUNDS):
        peaks.append(float(reading.values.abs().max()))
        if not math.isfinite(peaks[-1]) or _grows_like_a_pole(peaks, effort.parts):
            return Refinement(reading, is_unbounded=True)
        errors = {axis: reading.panel_errors(axis) for axis in reading.axes}
        if sum(float(each.sum()) for each in errors.values()) < effort.tolerance:
            return Refinement(reading)
        rules = _with_worst_panels_cut(reading, errors, effort)
        if rules is None:
            break
        before = reading
        reading = read(evaluate, rules)
    return Refinement(reading, before)


def _grows_like_a_pole(peaks: Sequence[float], parts: int) -> bool:
    """Whether the largest value has grown for many rounds as that of a pole with no integral."""
    rounds = 5
    if len(peaks) <= rounds + 1:
        return False
    recent = np.array(peaks[-rounds - 1 :]).clip(1e-300)
    powers = np.log(recent[1:] / recent[:-1]) / math.log(parts)
    # The points close in on a pole between them by fits and starts.
    return bool(0.75 < np.median(powers) < 4.5)


def _with_worst_panels_cut(
    reading: Reading, errors: dict[int, Tensor], effort: _Effort
) -> list[PanelRule] | None:
    """Finer rules, or None if there is no room for more points."""
    most_points = min(effort.most_points, MOST_VALUES // len(reading.values))
    worst = max(float(each.max()) for each in errors.values())
    sizes = {axis: reading.rules[axis].nodes.size for axis in errors}
    growth = (most_points / math.prod(sizes.values())) ** (1 / len(sizes))
    rules = list(reading.rules)
    for axis, each in errors.items():
        room = int((growth - 1) * len(each) / (effort.parts - 1))
        count = min(room, int((each > 0.03 * worst).sum()))
        if count > 0:
            panels = as_array(each.topk(count).indices)
            rules[axis] = rules[axis].split(list(panels), effort.parts)
    return None if rules == list(reading.rules) else rules


def as_array(tensor: Tensor) -> np.ndarray:
    """A short list of numbers as an array, even under `torch.func`, where it has no storage."""
    try:
        return tensor.numpy(force=True)
    except RuntimeError:
        return np.array([each.item() for each in tensor.detach()])
