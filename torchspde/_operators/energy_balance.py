"""Which terms of an equation change ‖u‖², as seen on a few modes whatever a run's sizes are."""

import functools
import math

import torch
from torch import Tensor

from .._core.interruptions import REFUSALS, suppress_errors
from .._core.types import Coeffs, Scalar
from .discretization import Discretization
from .path_values import row_count
from .spde import SPDE
from .state import State

_FEWER_MODES = 3
_MORE_MODES = 7


def _is_orthogonal(y: Coeffs, change: Coeffs, size: Coeffs) -> bool:
    """Whether ⟨y, change⟩ is within the rounding of numbers of this `size`. NaN counts as 0."""
    rounding = 100 * torch.finfo(y.dtype).eps * size.sum(-1)
    return not ((y * change).sum(-1).abs() > rounding).any()


class EnergyBalance:
    """What A, F and B do to the size of the solution. Each is tried when it is first asked for.

    An equation that cannot be tried counts as one of diffusion, with a source.
    """

    def __init__(self, problem: SPDE) -> None:
        self._problem = problem

    def _on_modes(self, count: int) -> Discretization:
        problem = self._problem
        modes = problem.domain.limit_modes([count] * problem.domain.mode_axes)
        noise_modes = problem.finite_noise_modes() or modes
        place = problem.default_placement
        return Discretization(
            problem, modes, noise_modes, "galerkin", place, paths=row_count(problem)
        )

    @functools.cached_property
    def _equation(self) -> Discretization:
        return self._on_modes(_MORE_MODES)

    @functools.cached_property
    @torch.no_grad()
    def largest_rate(self) -> float:
        """The fastest decay that A gives any mode. It is infinite if it rises with the modes."""
        with suppress_errors(*REFUSALS):
            A = self._equation.A
            rate = -A.rates.min().item()
            rate_of_fewer = -self._on_modes(_FEWER_MODES).A.rates.min().item()
            rounding = 1e-13 * A.eigenvalues.abs().max().item()
            if rate <= rate_of_fewer + rounding:
                return max(rate, 0.0)
        return math.inf

    @property
    def has_lasting_oscillations(self) -> bool:
        """Whether A turns modes faster than it damps any."""
        if math.isinf(self.largest_rate) or self._equation.A.is_diagonal:
            return False
        return self._equation.A.eigenvalues.imag.abs().max().item() > self.largest_rate

    @property
    def _time(self) -> Scalar:
        return self._equation.space.place(0.37 * self._problem.t_final)

    def _irregular(self, count: int) -> Tensor:
        """Numbers between −1 and 1 with no pattern, the same for each path."""
        space = self._equation.space
        return space.place(torch.arange(count)).square().cos().repeat(space.paths.count, 1)

    @torch.no_grad()
    def drift_damps(self) -> bool:
        """Whether the drift damps or feeds some field where the others are 0.

        That is so if ⟨y, F(y) − F(−y)⟩ is not 0, which leaves out sources and transport.
        """
        with suppress_errors(*REFUSALS):
            return any(map(self._drift_damps_field, range(self._problem.fields)))
        return False

    def _drift_damps_field(self, field: int) -> bool:
        space = self._equation.space
        mask = space.place(torch.arange(space.size) // math.prod(space.modes) == field)
        y = mask * self._irregular(space.size)
        forth = mask * self._equation.F(State(self._time, y))
        back = mask * self._equation.F(State(self._time, -y))
        return not _is_orthogonal(y, forth - back, forth.abs() + back.abs())

    @torch.no_grad()
    def has_source(self) -> bool:
        """Whether F(0) is not 0."""
        with suppress_errors(*REFUSALS):
            zero = 0 * self._irregular(self._equation.space.size)
            return bool(self._equation.F(State(self._time, zero)).any())
        return True

    @torch.no_grad()
    def linear_part_and_drift_keep_norm(self) -> bool:
        """Whether neither A nor F changes ‖y‖, as in Schrödinger's equation."""
        with suppress_errors(*REFUSALS):
            y = self._irregular(self._equation.space.size)
            later = self._equation.A.phi(0, self._time.item())(y)
            drift = self._equation.F(State(self._time, y))
            is_turned_only = torch.allclose(later.norm(dim=-1), y.norm(dim=-1), rtol=1e-4)
            return is_turned_only and _is_orthogonal(y, drift, drift.abs())
        return False

    @torch.no_grad()
    def noise_keeps_norm(self) -> bool:
        """Whether ⟨y, B(y) ΔW⟩ is 0, as it is for a random rotation, potential or shift."""
        with suppress_errors(*REFUSALS):
            B = self._equation.B
            y = self._irregular(self._equation.space.size)
            kick = B.kick(State(self._time, y), B.noise(self._irregular(B.noise_size)))
            return bool(kick.abs().sum() > 0) and _is_orthogonal(y, kick, kick.abs())
        return False
