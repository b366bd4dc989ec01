"""The integrals of a kernel against products of waves, however narrow or rough the kernel is."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._core.errors import InputError
from . import adaptive
from .adaptive import MOST_VALUES, ORDER, PanelRule, Samples
from .grids import Points
from .guides import guided
from .sampling import SpatialProfile

OnPanels = Annotated[Tensor, "points wavenumbers"]
# By the number of axes: the fewest panels on each, and how many more shrink toward the offset 0.
_LEAST_PANELS = {1: 64, 2: 16, 3: 6}
_SHRINKING_PANELS = {1: 40, 2: 8, 3: 3}


class Waves(NamedTuple):
    """cos kd and sin kd at the offsets d, as Filon's rule weighs them.

    Gauss's sum of these times a polynomial on each panel is exact, however fast the waves are.
    """

    d: Annotated[Tensor, "points 1"]
    k: Annotated[Tensor, "wavenumbers"]
    cos: OnPanels
    sin: OnPanels

    @classmethod
    def on(cls, rule: PanelRule, start: float, k: np.ndarray, like: Tensor) -> "Waves":
        # Importing it would slow down every start.
        from scipy import special

        # Most panels share their width with others, but for rounding.
        rounded = np.log(rule.widths).round(11)
        _, firsts, kinds = np.unique(rounded, return_index=True, return_inverse=True)
        halves = rule.widths[firsts] / 2
        degrees = np.arange(ORDER)
        # The series of e^{iκs} in Legendre's polynomials, as far as a panel's points tell them.
        sizes = special.spherical_jn(degrees[:, None], np.outer(halves, k)[:, None])
        polynomials = legendre.legvander(legendre.leggauss(ORDER)[0], ORDER - 1)
        within = (polynomials * (2 * degrees + 1) * 1j**degrees) @ sizes
        centres = start + rule.edges[:-1] + rule.widths / 2
        waves = (np.exp(1j * np.outer(centres, k))[:, None] * within[kinds]).reshape(-1, len(k))
        parts = (start + rule.nodes.points[:, None], k, waves.real, waves.imag)
        return cls(*map(like.new_tensor, parts))


# What a kernel is integrated against along one axis. It is at most linear in d on each side of 0.
Wave = Callable[[Waves], OnPanels]


class Offsets(NamedTuple):
    """Those along one axis, up to `reach` on both sides. An even kernel is read on one side."""

    reach: float
    is_even: bool

    @property
    def start(self) -> float:
        return 0.0 if self.is_even else -self.reach

    def first_rule(self, axes: int) -> PanelRule:
        even = np.linspace(0.0, self.reach, _LEAST_PANELS[axes] + 1)
        edges = np.union1d(even, even[1] * 0.5 ** np.arange(_SHRINKING_PANELS[axes] + 1))
        if self.is_even:
            return PanelRule(edges)
        # A kernel that is one-sided jumps at 0.
        return PanelRule(np.union1d(-edges, edges) + self.reach, (self.reach,))


class KernelMoments:
    """A `kernel` on panels that resolve it, over the `offsets` along each axis."""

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
        self._rules = rules
        self._offsets = offsets

    def against(
        self, waves: Sequence[Collection[Wave]], wavenumbers: Sequence[np.ndarray]
    ) -> dict[tuple[Wave, ...], Annotated[Tensor, "rows *wavenumbers"]]:
        """Its integral against each product of one of the `waves` for each axis."""
        moments: dict[tuple[Wave, ...], Tensor] = {(): self._values}
        for axis, (own, k) in enumerate(zip(waves, wavenumbers, strict=True)):
            moments = {
                (*earlier, wave): self._along(axis, values, wave, k)
                for (earlier, values), wave in itertools.product(moments.items(), own)
            }
        return moments

    def _along(self, axis: int, values: Samples, wave: Wave, wavenumbers: np.ndarray) -> Samples:
        rule = self._rules[axis]
        offsets = self._offsets[axis]
        weights = rule.nodes.weights * (2 if offsets.is_even else 1)
        lines = values.movedim(axis + 1, -1) * values.new_tensor(weights)
        # A sine and a cosine share their wavenumber.
        distinct, places = np.unique(wavenumbers, return_inverse=True)
        pieces = np.array_split(distinct, math.ceil(len(distinct) * len(weights) / MOST_VALUES))
        integrals = [lines @ wave(Waves.on(rule, offsets.start, k, values)) for k in pieces]
        return torch.cat(integrals, -1)[..., places.tolist()].movedim(-1, axis + 1)
