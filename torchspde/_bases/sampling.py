"""Whether a grid's samples stand for a function of x, and the values to use where they do not."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._core.module import Placement
from .._core.types import Shape
from . import adaptive
from .adaptive import ByRow, PanelRule, Reading, Samples
from .domain import Domain
from .grids import Grid, Grids, Points
from .guides import Guide, guided
from .intervals import Interval, Neumann
from .mode_transforms import NO_DERIVATIVE
from .product_rule import Cofactor, grid_values
from .smoothness import evenly_cut, first_rule, is_smooth, stretches_for

# Samples are kept while they miss less than these shares of ∫|w|: in the slowest modes, which
# hold the mass and its place, and in the faster ones, which are cut off roughly anyway.
_TOLERANCE = 1e-3
_FAST_TOLERANCE = 0.03
_SLOW_MODES = 4
_COMPARED_MODES = 32
# A profile is wide above, and a spike below, these ratios of its mean to its peak.
_WIDE = 0.25
_NARROW = 0.05
# A grid is coarse below so many points.
_COARSE_GRID = 16
# A run warns of a profile that even the finest panels misread by this share.
MOST_DOUBT = 0.02
# At a jump or a spike, the error may be this share of a cell at most. So it keeps falling with
# more modes when the samples take over.
_JUMP_TOLERANCE = 0.02
_MOST_MISFIT = 0.01


@dataclass(frozen=True)
class SpatialProfile:
    """A function of x alone.

    Attributes:
        evaluate: Its values in full precision, on the product of points along each axis.
        guides: They lead to features that may lie between any points.
        kinks: For each axis, positions at which it is known to bend sharply.
        has_jump: Whether it is known to jump.
        is_python: Whether it is a user's code, which may be random or read the grid's spacing.
        may_hide: Whether it is code that can be constant everywhere but in a tiny region.
        least_error: The share of ∫|w| that its samples may miss.
    """

    evaluate: Callable[[Points], Samples]
    guides: Sequence[Guide] = ()
    kinks: Points = ()
    has_jump: bool = False
    is_python: bool = False
    may_hide: bool = False
    least_error: float = _TOLERANCE


class SamplingError(NamedTuple):
    """What a grid's samples miss of a profile, as shares of ∫|w|.

    Attributes:
        reading: The profile on panels that resolve it.
        share: The error in the slowest modes.
        matters: For each row, whether the samples are to be replaced.
        doubt: The error of the `reading` itself.
    """

    reading: Reading
    share: float
    matters: Annotated[Tensor, "rows"]
    doubt: float


class ProjectedProfile(NamedTuple):
    """What a run's checks need to know of a profile whose samples were found wanting.

    Attributes:
        label: What messages call it.
        doubt: The share of ∫|w| by which it may still be wrong. It is infinite for a function
            that seems to describe a region, and has shown none.
        kept_square: The share of ∫w² that the values on the grid have.
        modes_needed: About how many modes on an axis resolve it.
    """

    label: str
    doubt: float
    kept_square: float
    modes_needed: int


class Projector:
    """Measures and mends the samples of profiles on some `grids` of a box with these `modes`."""

    def __init__(self, domain: Domain, modes: Shape, grids: Grids, place: Placement) -> None:
        self.domain = domain
        self.modes = modes
        self.grids = grids
        self.place = place.setup

    def _from_start(self, evaluate: Callable[[Points], Samples]) -> Callable[[Points], Samples]:
        """The function, for points that are measured from the start of each axis."""
        starts = [basis.start for basis in self.domain.bases]
        return lambda points: evaluate([start + x for start, x in zip(starts, points, strict=True)])

    def error(self, profile: SpatialProfile, rows: int = 1) -> SamplingError | None:
        """That of the profile's samples. None if they will do, or if it has a pole."""
        evaluate = self._from_start(profile.evaluate)
        layouts = [stretches_for(grid.size, len(self.grids), rows) for grid in self.grids]
        pairs = zip(self.domain.bases, layouts, strict=True)
        plain = [first_rule(basis.length, layout) for basis, layout in pairs]
        rules: Sequence[PanelRule] = plain
        is_complete = True
        for guide in profile.guides:
            search = guided(guide._replace(evaluate=self._from_start(guide.evaluate)), rules)
            rules = search.rules
            is_complete &= search.is_complete
        if profile.kinks:
            triples = zip(rules, profile.kinks, self.domain.bases, strict=True)
            rules = [rule.with_jumps(kinks - basis.start) for rule, kinks, basis in triples]
        reading = adaptive.read(evaluate, rules)
        if not reading.axes:
            return None
        if profile.may_hide and reading.is_constant:
            rules = [evenly_cut(basis.length, len(rules), rows) for basis in self.domain.bases]
            reading = adaptive.read(evaluate, rules)
            if reading.is_constant:
                return SamplingError(reading, 0.0, torch.zeros_like(reading.size).bool(), math.inf)
        most_misfit = min(self._tolerance(profile, profile.has_jump), _MOST_MISFIT)
        if list(rules) == plain and is_smooth(reading, layouts, most_misfit):
            return None
        if profile.is_python and not _is_pointwise(evaluate, reading):
            return None
        refinement = adaptive.refined(evaluate, reading)
        if refinement.is_unbounded:
            return None
        with torch.no_grad():
            samples = evaluate([grid.points for grid in self.grids]).detach()
        error = self._compared(profile, samples, refinement)
        if not is_complete:
            error = error._replace(doubt=1.0)
        return error if error.matters.any() or error.doubt > MOST_DOUBT else None

    def _tolerance(self, profile: SpatialProfile, is_sharp: bool) -> float:
        if not is_sharp:
            return profile.least_error
        return min(profile.least_error, _JUMP_TOLERANCE / max(grid.size for grid in self.grids))

    def _usual_error(self, axes: Sequence[int], has_jump: bool) -> float:
        """What a run on these grids misses of a wide profile anyway, by cutting off its modes."""
        points = min(self.grids[axis].size for axis in axes)
        if points < _COARSE_GRID:
            return 2 / points
        return 0.0 if has_jump else (2 / points) ** 2

    def _compared(
        self, profile: SpatialProfile, samples: Samples, refinement: adaptive.Refinement
    ) -> SamplingError:
        reading = refinement.last
        axes = reading.axes
        nodes = [rule.nodes for rule in reading.rules]
        true = self._first_coefficients(reading.values, nodes, axes)
        # Between Dirichlet walls, data count for as much as the first mode sees of them.
        sizes = self._first_coefficients(reading.values.abs(), nodes, axes)
        size = sizes.flatten(1)[:, 0].clamp(min=1e-300)

        def distance(coefficients: Samples, modes: int) -> ByRow:
            change = (coefficients - true).abs()
            return change[_on_each_axis(slice(modes), change)].flatten(1).amax(1) / size

        doubt = torch.zeros_like(size)
        before = refinement.before
        if before is not None:
            earlier = [rule.nodes for rule in before.rules]
            doubt = distance(self._first_coefficients(before.values, earlier, axes), _SLOW_MODES)
        sampled = self._first_coefficients(samples, self.grids, axes)
        slow = distance(sampled, _SLOW_MODES)
        fast = distance(sampled, _COMPARED_MODES)
        width = reading.size / reading.values.abs().flatten(1).amax(1)
        usual = torch.where(width > _WIDE, self._usual_error(axes, profile.has_jump), 0.0)
        tolerance = usual.clamp(min=self._tolerance(profile, profile.has_jump))
        tolerance = torch.where(width < _NARROW, self._tolerance(profile, is_sharp=True), tolerance)
        matters = slow > tolerance + doubt
        matters |= fast > usual.clamp(min=_FAST_TOLERANCE) + doubt
        return SamplingError(reading, float(slow.max()), matters, float(doubt.max()))

    def _first_coefficients(self, values: Samples, grids: Grids, axes: Sequence[int]) -> Samples:
        """The projection onto the first modes along these axes."""
        for axis in axes:
            basis = self.domain.bases[axis]
            grid = grids[axis]
            count = min(self.modes[axis], _COMPARED_MODES)
            if isinstance(grid, Grid):
                analysis = self.domain.axis_analysis(axis, count, grid, self.place, NO_DERIVATIVE)
                values = analysis(values.contiguous(), axis - len(grids))
                continue
            # Cosines serve as well as computed modes, and cost less.
            waves = basis if isinstance(basis, Interval) else Neumann(basis.length)
            k = self.place(waves.wavenumbers(count))
            phases = self.place(waves.phases(count) * math.pi / 2)
            tested = torch.outer(self.place(grid.points), k).sub_(phases).cos_()
            tested *= self.place(waves.amplitudes(count))
            values = values.movedim(axis + 1, -1) * self.place(grid.weights)
            values = (values @ tested).movedim(-1, axis + 1)
        return values

    def projected(
        self, profile: SpatialProfile, error: SamplingError, cofactor: Cofactor
    ) -> Samples:
        """The values to use in place of the samples, with the profile's gradients."""
        evaluate = self._from_start(profile.evaluate)
        if not error.matters.any():
            return evaluate([grid.points for grid in self.grids])
        reading = error.reading
        if torch.is_grad_enabled():
            reading = Reading(
                reading.rules, evaluate([rule.nodes.points for rule in reading.rules])
            )
        result = grid_values(reading, list(self.domain.bases), self.grids, cofactor)
        if cofactor is Cofactor.INTEGRAND:
            result = self._for_integration_weights(result, reading.axes)
        if error.matters.all():
            return result
        samples = evaluate([grid.points for grid in self.grids])
        return torch.where(error.matters.reshape(-1, *[1] * len(self.grids)), result, samples)

    def _for_integration_weights(self, values: Samples, axes: Sequence[int]) -> Samples:
        """The values without the corrections that an integral's weights have near the walls."""
        for axis in axes:
            grid = self.grids[axis]
            ratio = grid.weights / self.domain._integration_weights(axis, grid)
            values = (values.movedim(axis + 1, -1) * self.place(ratio)).movedim(-1, axis + 1)
        return values

    def summary(self, label: str, error: SamplingError, values: Samples) -> ProjectedProfile:
        """What is left to say once the grid has these `values`."""
        reading = error.reading
        true = reading.mean(reading.values.square())
        kept = values.detach().square().flatten(1).mean(1) / true
        least_kept = float(kept.nan_to_num(1.0).min())
        return ProjectedProfile(label, error.doubt, least_kept, self.modes_needed(error))

    def modes_needed(self, error: SamplingError) -> int:
        """About how many modes on an axis resolve the profile, from its width ∫|w|/max|w|."""
        reading = error.reading
        needed = 0.0
        for axis in reading.axes:
            line = reading.along(axis, reading.values.abs())
            needed = max(needed, float((line.amax(1) / reading.size).max()))
        # The error at a jump falls only in proportion to the modes.
        growth = max(2.0, min(error.share, 0.5) / MOST_DOUBT)
        return 2 ** math.ceil(math.log2(max(4 * needed, growth * max(self.modes))))


def _is_pointwise(evaluate: Callable[[Points], Samples], reading: Reading) -> bool:
    """Whether a function gives the same values when it gets only some of the points."""
    some = slice(1, None, 3)
    with torch.no_grad():
        again = evaluate([rule.nodes.points[some] for rule in reading.rules])
    change = again - reading.values[_on_each_axis(some, again)]
    return bool(change.abs().max() <= 1e-5 * reading.values.abs().max())


def _on_each_axis(part: slice, values: Samples) -> tuple[slice, ...]:
    """The index that takes all rows, and this `part` of the points along each axis."""
    return (slice(None), *[part] * (values.dim() - 1))
