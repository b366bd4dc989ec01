"""Where an equation's damping lies, as seen on a few modes whatever the sizes of a run are."""

import functools
import math

import torch

from .._core.interruptions import suppress_errors
from .discretization import Discretization
from .path_values import row_count
from .spde import SPDE
from .state import State

_FEWER_MODES = 3
_MORE_MODES = 7
# A function may work at one size only, and a problem on the meta device has no numbers.
_REFUSALS = (ValueError, RuntimeError, IndexError, AssertionError, ArithmeticError)


class Damping:
    """How the linear part and the drift damp the modes. Each is tried when it is first asked for.

    Where the equation cannot be tried, the damping counts as unbounded and as the linear part's.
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
        with suppress_errors(*_REFUSALS):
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

    @functools.cached_property
    @torch.no_grad()
    def is_in_drift(self) -> bool:
        """Whether the drift damps or feeds some field where the others are 0.

        That is so if ⟨y, F(y) − F(−y)⟩ is not 0, which leaves out sources and transport.
        """
        with suppress_errors(*_REFUSALS):
            return any(map(self._drift_damps, range(self._problem.fields)))
        return False

    def _drift_damps(self, field: int) -> bool:
        space = self._equation.space
        numbers = space.place(torch.arange(space.size))
        is_own = numbers // math.prod(space.modes) == field
        y = (is_own * numbers.square().cos()).repeat(space.paths.count, 1)
        t = space.place(0.37 * self._problem.t_final)
        forth = is_own * self._equation.F(State(t, y))
        back = is_own * self._equation.F(State(t, -y))
        gain = (y * (forth - back)).sum(-1)
        rounding = 100 * torch.finfo(y.dtype).eps * (forth.abs() + back.abs()).sum(-1)
        return bool((gain.abs() > rounding).any())
