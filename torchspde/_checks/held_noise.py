"""The fluctuations that a noise builds up while B is held at one state: truly, and by the scheme.

The scheme's response to the noise is measured by trial steps, so no model of it is needed.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.grids import Grid, Nodes
from .._core.types import Coeffs, Vector
from .._operators.blocks import Blocks, Coupling
from . import covariances
from .covariances import Covariances
from .points import away_from_noisy_points
from .trial import Samples, Trial

_DRAWS = 4
_MOST_BLOCKS = 128
_POINTS_PER_MODE = 4


def _outer_sum(columns: Annotated[Tensor, "samples *batch n"]) -> covariances.Matrices:
    """Σ column·columnᵀ over the samples."""
    matrix = columns.movedim(0, -1)
    return matrix @ matrix.mT


class HeldNoise:
    """The linear equation that has the trial's A, and its B at the state `y` in the last step."""

    def __init__(self, trial: Trial, y: Vector) -> None:
        self.trial = trial
        self.run = trial.run
        self.space = trial.space
        self.A = trial.equation.A
        self.y = y

    def _kicks(self, normals: Samples) -> Samples:
        """The coefficients of B on these normals, at the time at which the scheme takes B."""
        t = self.trial.t_last + (1 - self.run.scheme.noise_age) * self.run.h
        return self.space.decode(self.trial.kicks(t, self.y, normals)).double()

    def _responses(self, normals: Samples) -> Samples:
        """What a step makes of those kicks, under the drift that holds the state still."""
        trial = self.trial
        drift = -self.A.apply(self.y)
        scheme = trial.with_drift(lambda state: drift.expand_as(state.y))

        def step(y: Vector, increments: Vector) -> Vector:
            return trial.step(trial.t_last, y, increments, scheme)

        memory = trial.equation.memory
        share = 1.0 if memory is None else memory.of_noises.variance(self.run.h).min().item()
        root = (share * self.run.h) ** 0.5
        # Opposite increments cancel the state, and Milstein's correction.
        forth, back = trial.each(step, self.y, root * torch.cat([normals, -normals])).chunk(2)
        return self.space.decode(forth - back).double() / (2 * root)

    def _as_white(self, matrices: covariances.Matrices, per_time: Covariances) -> Covariances:
        """`per_time`, with the effect of the noise's memory under an A with these `matrices`."""
        memory = self.trial.equation.memory
        if memory is None:
            return per_time
        of_rows = memory.of_fields.repeated(matrices.shape[-1] // self.space.fields)
        if per_time.true.dim() > 3:
            of_rows = replace(of_rows, parameter=of_rows.parameter[..., None, :])
        return covariances.with_memory(matrices, of_rows, per_time, self.run.h, self.run.steps)

    def _of_coupled(self, matrices: covariances.Matrices, per_time: Covariances) -> Covariances:
        per_time = self._as_white(matrices, per_time)
        fastest = self.A.eigenvalues.abs().max().item()
        return covariances.of_coupled_modes(matrices, fastest, per_time, self.run.h, self.run.steps)

    def _identity(self, size: int) -> Samples:
        return self.trial.place(torch.eye(size))[:, None].expand(-1, self.trial.paths, -1)

    def _by_field(self, matrices: Tensor) -> Annotated[Tensor, "*batch fields n fields n"]:
        fields = self.space.fields
        return matrices.unflatten(-1, (fields, -1)).unflatten(-3, (fields, -1))

    def _of_all_modes(self) -> Covariances:
        """The covariances of all coefficients at the end of the run."""
        run = self.run
        each_alone = self._identity(run.noise_size)
        per_time = Covariances(
            _outer_sum(self._kicks(each_alone)), _outer_sum(self._responses(each_alone))
        )
        if self.A.is_diagonal and self.trial.equation.memory is None:
            return covariances.of_separate_modes(self.A.rates, per_time, run.h, run.steps)
        columns = self.A.apply(self._identity(run.size))
        return self._of_coupled(columns.double().movedim(0, -1), per_time)

    def _modes_at_points(self) -> Annotated[Tensor, "paths fields modes points"]:
        """The modes' values at points that cover the domain, up to its walls."""
        space = self.space
        with_walls = {}
        for axis, grid in enumerate(space.grids):
            if isinstance(grid, Grid):
                count = space.modes[axis] * _POINTS_PER_MODE ** (1 / len(space.modes))
                points = np.linspace(0, grid.length, math.ceil(count) + 1)
                with_walls[axis] = Nodes(points, np.ones_like(points))
        modes = math.prod(space.modes)
        in_every_field = self._identity(modes).repeat(1, 1, space.fields)
        seen = space.seen_on(with_walls)
        values = seen.to_values(in_every_field).double()
        values = values.unflatten(-1, (space.fields, -1)).movedim(0, -2)
        values = values * away_from_noisy_points(self.trial, seen)
        stride = 1 if with_walls else max(1, values.shape[-1] // (_POINTS_PER_MODE * modes))
        return values[..., ::stride]

    def at_points(self) -> Covariances:
        """The covariances of the fields' values, shaped (paths, points, fields, fields).

        This takes matrices over all modes, so it is for a trial that has few.
        """
        values = self._modes_at_points()
        by_field = self._by_field(torch.stack(self._of_all_modes()))
        one_side = torch.einsum("cpfigj,pgjx->cpfgix", by_field, values)
        true, by_scheme = (one_side * values[:, :, None]).sum(-2).movedim(-1, -3)
        return Covariances(true, by_scheme)

    def _blocks(self) -> Blocks:
        """A as blocks. A diagonal one gets a block for each mode, which holds it in every field."""
        if isinstance(self.A, Blocks):
            return self.A
        space = self.space
        by_field = self.A.eigenvalues.unflatten(-1, (space.fields, *space.modes))
        rows = by_field.unbind(-1 - len(space.modes))
        return Blocks({Coupling(field, field): row for field, row in enumerate(rows)}, space)

    def _random_signs(self) -> Samples:
        """Each independent noise alone, with random signs for its modes."""
        trial = self.trial
        noises = self.run.problem.noise_fields
        signs = trial.normals(1 if trial.is_large else _DRAWS, self.run.noise_size).sign()
        masks = trial.place(torch.eye(noises)).repeat_interleave(signs.shape[-1] // noises, dim=1)
        return (signs * masks[:, None, None, :]).flatten(0, 1)

    def over_domain(self) -> Covariances:
        """Their means over the domain, shaped (paths, 1, fields, fields).

        The covariances between different modes drop out of those, so any number of modes will do.
        """
        blocks = self._blocks()
        count = blocks.matrices.shape[-3]
        sizes = blocks.matrices.abs().sum((-1, -2)).reshape(-1, count).sum(0)
        # Each of the slowest blocks stands for itself, and a faster one for those around it too.
        edges = np.unique(np.geomspace(1, count + 1, _MOST_BLOCKS).round().astype(int)) - 1
        chosen = sizes.argsort(stable=True)[(edges[:-1] + edges[1:]) // 2]
        signs = self._random_signs()
        draws = len(signs) // self.run.problem.noise_fields
        weights = np.diff(edges)[:, None, None] / (draws * self.space.domain.volume)

        def per_block(columns: Coeffs) -> covariances.Matrices:
            in_blocks = blocks.by_block(columns)[..., chosen, :]
            return self.trial.place.setup(weights) * _outer_sum(in_blocks)

        per_time = Covariances(per_block(self._kicks(signs)), per_block(self._responses(signs)))
        both = torch.stack(self._of_coupled(blocks.matrices[..., chosen, :, :], per_time))
        by_field = self._by_field(both.sum(-3, keepdim=True))
        true, by_scheme = by_field.diagonal(dim1=-3, dim2=-1).sum(-1)
        return Covariances(true, by_scheme)
