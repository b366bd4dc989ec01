"""The integrals of a kernel against products of waves, however narrow or rough the kernel is."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from . import adaptive
from .adaptive import MOST_VALUES, PanelRule, Samples
from .grids import Points
from .guides import guided
from .sampling import SpatialProfile

# From offsets shaped (points, 1) and wavenumbers shaped (modes,) to a wave's values.
Wave = Callable[[Tensor, Tensor], Tensor]
# The most radians that a wave turns through over half a panel. Gauss's rule then has 10 digits.
_PHASE = 3.0
# By the number of axes: the fewest panels on each, and how many more shrink toward the offset 0.
_LEAST_PANELS = {1: 32, 2: 8, 3: 4}
_SHRINKING_PANELS = {1: 40, 2: 8, 3: 3}


class Offsets(NamedTuple):
    """Those along one axis, up to `reach` on both sides. An even kernel is read on one side."""

    reach: float
    is_even: bool
    highest_wavenumber: float

    @property
    def start(self) -> float:
        return 0.0 if self.is_even else -self.reach

    def first_rule(self, axes: int) -> PanelRule:
        count = math.ceil(self.highest_wavenumber * self.reach / (2 * _PHASE))
        even = np.linspace(0.0, self.reach, max(count, _LEAST_PANELS[axes]) + 1)
        edges = np.union1d(even, even[1] * 0.5 ** np.arange(_SHRINKING_PANELS[axes] + 1))
        if self.is_even:
            return PanelRule(edges)
        # A kernel that is one-sided jumps at 0.
        return PanelRule(np.union1d(-edges, edges) + self.reach, (self.reach,))


class KernelMoments:
    """A `kernel` on panels that resolve it, and the waves up to the `offsets`' wavenumbers."""

    def __init__(self, label: str, kernel: SpatialProfile, offsets: Sequence[Offsets]) -> None:
        def from_start(function: Callable[[Points], Samples]) -> Callable[[Points], Samples]:
            starts = [along.start for along in offsets]
            return lambda points: function([a + x for a, x in zip(starts, points, strict=True)])

        rules: Sequence[PanelRule] = [along.first_rule(len(offsets)) for along in offsets]
        for guide in kernel.guides:
            rules = guided(guide._replace(evaluate=from_start(guide.evaluate)), rules).rules
        if kernel.kinks:
            triples = zip(rules, kernel.kinks, offsets, strict=True)
            rules = [rule.with_jumps(kinks - along.start) for rule, kinks, along in triples]
        evaluate = from_start(kernel.evaluate)
        reading = adaptive.read(evaluate, rules)
        is_finite = bool(reading.values.isfinite().all())
        if reading.axes:
            refinement = adaptive.refined(evaluate, reading)
            rules = refinement.last.rules
            is_finite = not refinement.is_unbounded
        if not is_finite:
            raise InputError(
                f"{label} is not finite at every offset, or has a pole with no integral. Soften "
                "it, or give its symbol with spectral(...)."
            )
        self._values = evaluate([rule.nodes.points for rule in rules])
        place = self._values.new_tensor
        pairs = list(zip(rules, offsets, strict=True))
        self._points = [place(along.start + rule.nodes.points) for rule, along in pairs]
        self._weights = [place(rule.nodes.weights * (2 if a.is_even else 1)) for rule, a in pairs]

    def against(
        self, waves: Sequence[Sequence[Wave]], wavenumbers: Sequence[Tensor]
    ) -> dict[tuple[Wave, ...], Annotated[Tensor, "rows *modes"]]:
        """Its integral against each product of one of the `waves` for each axis."""
        moments: dict[tuple[Wave, ...], Tensor] = {(): self._values}
        for axis, (own, k) in enumerate(zip(waves, wavenumbers, strict=True)):
            moments = {
                (*earlier, wave): self._along(axis, values, wave, k)
                for (earlier, values), wave in itertools.product(moments.items(), set(own))
            }
        return moments

    def _along(self, axis: int, values: Samples, wave: Wave, wavenumbers: Tensor) -> Samples:
        lines = values.movedim(axis + 1, -1) * self._weights[axis]
        points = self._points[axis][:, None]
        # A sine and a cosine share their wavenumber.
        distinct, places = wavenumbers.unique(return_inverse=True)
        pieces = distinct.split(max(MOST_VALUES // len(points), 1))
        integrals = torch.cat([lines @ wave(points, k) for k in pieces], -1)
        return integrals[..., places].movedim(-1, axis + 1)
