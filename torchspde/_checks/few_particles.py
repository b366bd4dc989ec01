"""Conserved noise with a root, as in Dean–Kawasaki, on cells that hold too few particles.

A density ρ that fluctuates on the grid with the variance v stands for ρ²/v particles in each cell,
whatever its units are. With few of them, the fluctuations take it below 0.
"""

import math

import torch

from .._core.types import PerMode
from .._operators.bound_linear import phi
from .._operators.state import State
from . import scales
from .role import warn
from .scales import ByField
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Samples, Trial

_SAMPLES = 16
# With so many, a Gaussian density is below 0 less than once in a thousand times.
_ENOUGH_IF_CLIPPED = 10
_FEWEST_MODES = 3


def _kicks(trial: Trial, factor: float, samples: int = 1) -> Samples:
    """The coefficients of B on unit normals, at a multiple of the first state."""
    normals = trial.normals(samples, trial.run.noise_size)
    return trial.space.decode(trial.kicks(trial.t_first, factor * trial.start, normals))


def _grows_as_root(trial: Trial) -> ByField:
    """Whether each field's noise doubles when a small state is made four times as large."""
    small = scales.field_norms(_kicks(trial, 1e-4)[0], trial.space)
    larger = scales.field_norms(_kicks(trial, 4e-4)[0], trial.space)
    return (larger - 2 * small).abs() < 0.1 * small


def _is_undefined_below_zero(trial: Trial) -> ByField:
    """Whether each field's noise is NaN where the fields are negative."""
    below = -2 * (trial.start + trial.offset)
    kick = trial.kicks(trial.t_first, below, trial.normals(1, trial.run.noise_size))[0]
    return kick.unflatten(-1, (trial.space.fields, -1)).isnan().any(-1)


def _damping_by_drift(trial: Trial, changes: Samples) -> PerMode:
    """The rate at which the drift, such as lap(u^2), takes small `changes` out of each mode."""
    space = trial.space

    def drift(y: Samples) -> Samples:
        return space.decode(trial.each(lambda z: trial.equation.F(State(trial.t_first, z)), y))

    responses = drift(trial.start + space.encode(changes)) - drift(trial.start[None])
    return finite_part((changes * responses).sum(0) / changes.square().sum(0)).clamp(max=0)


def _total_variance(trial: Trial) -> ByField:
    """∫v dx for each field, as the noise at the start would build it up over the run."""
    run = trial.run
    kicks = finite_part(_kicks(trial, 1.0, trial.affordable(_SAMPLES))).double()
    by_field = kicks.unflatten(-1, (trial.space.fields, -1))
    sizes = trial.size[..., None] / torch.linalg.vector_norm(by_field, dim=-1, keepdim=True)
    changes = trial.place(finite_part(1e-3 * sizes * by_field).flatten(-2))
    rates = trial.equation.A.rates.clamp(max=0) + _damping_by_drift(trial, changes)
    variances = kicks.square().mean(0) * run.span * phi(2 * rates * run.span)
    return variances.unflatten(-1, (trial.space.fields, -1)).sum(-1)


def _particles(trial: Trial, is_undefined: ByField) -> ByField:
    """The particles in the emptiest cell if the root `is_undefined`, and else in a typical one."""
    space = trial.space
    density = space.values(trial.start, trial.t_first).double().unflatten(-1, (space.fields, -1))
    mean = density.mean(-1)
    # At a wall that holds the density at 0, it does not fluctuate either.
    is_held = density.abs() < 1e-6 * mean[..., None]
    least = torch.where(is_held, math.inf, density).amin(-1)
    typical = density.square().mean(-1) / mean
    # The variance at a point is in proportion to the density there.
    of_one_particle = _total_variance(trial) / (mean * space.domain.volume)
    particles = torch.where(is_undefined, least, typical) / of_one_particle
    return torch.where(particles > 0, particles, math.inf)


def _fix(trial: Trial, share: float) -> str:
    """What helps where the cells hold only this `share` of the particles that they need."""
    modes = trial.run.modes
    # A tenth is to spare, since the variance is known only from a few samples.
    fewer = [math.floor(count * (0.9 * share) ** (1 / len(modes))) for count in modes]
    fewer = [count if count % 2 else count - 1 for count in fewer]
    if min(fewer) < _FEWEST_MODES:
        return "Even a few modes are too many here. Raise the density, or weaken the noise."
    return f"Use fewer modes, such as modes={fewer[0] if len(set(fewer)) == 1 else fewer}."


def warn_of_few_particles(trial: Trial) -> None:
    """Warn if conserved noise with a root is likely to make the density negative."""
    run = trial.run
    if not any(term.outer and term.reads_solution for term in run.problem.diffusion._terms()):
        return
    with inconclusive_if_it_fails():
        is_undefined = _is_undefined_below_zero(trial)
        has_root = is_undefined | _grows_as_root(trial)
        if not has_root.any():
            return
        particles = _particles(trial, is_undefined)
        # One negative value ends a run, and each has a chance of about exp(−particles/2).
        enough_for_all_values = 2 * math.log(len(run.paths) * run.steps * run.size)
        enough = torch.where(is_undefined, enough_for_all_values, _ENOUGH_IF_CLIPPED)
        shares = torch.where(has_root, particles / enough, math.inf).flatten()
        worst = shares.argmin()
        if shares[worst] < 1:
            count = particles.flatten()[worst].item()
            warn(
                f"Conserved noise makes the density fluctuate by {count**-0.5:.0%} on the grid, as "
                f"if a cell held only {count:.2g} particles. It may then dip below 0, "
                "where its root is not defined, and a clipped root gives wrong statistics. "
                + _fix(trial, shares[worst].item())
            )
