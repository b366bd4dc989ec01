"""Every check of a run. To add one, write a function of a `Trial` and list it here."""

from collections.abc import Callable

import torch

from .._core.errors import recorded_warnings, warn_again
from .._core.types import Vector
from .._runs.bound_run import BoundRun
from . import (
    aliasing,
    bounded_steps,
    clipped_roots,
    commutativity,
    conserved_noise,
    derivative,
    few_particles,
    idle_modes,
    indexing,
    long_steps,
    losses,
    lost_norm,
    mixing,
    narrow_data,
    oscillatory_modes,
    outflow_layers,
    points,
    resolution,
    rough_areas,
    rounding,
    stability,
    variances,
    wick,
)
from .tolerance import finite_part
from .trial import Trial, Verdicts

Checks = tuple[Callable[[Trial], None], ...]

# Mistakes that a step cannot have if it has been traced.
UNTRACED_STEP: Checks = (mixing.refuse_mixed_paths,)

# Python functions that run, but not as their author meant.
FUNCTIONS: Checks = (
    indexing.refuse_first_point_as_coordinate,
    indexing.warn_of_one_value_for_all_fields,
    mixing.refuse_mixed_events,
)

# Modes that do not resolve the domain, whatever the scheme.
DOMAIN: Checks = (
    resolution.warn_of_unresolved_domain,
    resolution.warn_of_narrow_wall_data,
    narrow_data.warn_of_narrow_data,
    points.warn_of_weakly_held_inflow,
)

# Runs that will be less accurate than their scheme promises.
ACCURACY: Checks = (
    rounding.warn_of_lost_steps,
    rounding.warn_of_inexact_decay,
    rounding.warn_of_drowned_correction,
    aliasing.warn_of_aliased_noise,
    idle_modes.warn_of_lone_cosine,
    conserved_noise.warn_of_too_few_noise_modes,
    few_particles.warn_of_few_particles,
    derivative.warn_of_false_derivative,
    stability.warn_of_unstable_noise,
    points.warn_of_stiff_points,
    points.warn_of_products_at_noisy_points,
    points.warn_of_rough_noise_at_points,
    oscillatory_modes.warn_of_averaged_drift,
    losses.warn_of_losses,
    wick.warn_of_damped_variance,
    variances.warn_of_inexact_variance,
    commutativity.warn_of_noncommuting_noise,
)

_AT_END = "at the end"
# The others hold for any parameters and any initial value.
DEPEND_ON_VALUES = (DOMAIN, ACCURACY, _AT_END)


def run_checks(trial: Trial, checks: Checks) -> None:
    """Run these checks in turn. Each raises or warns if it finds its fault."""
    if checks in (DOMAIN, ACCURACY) and trial.run.problem.bounds is not None:
        # These are about series in the modes, and a lattice has its own check at the end.
        trial.verdicts[checks] = []
    elif checks in trial.verdicts:
        warn_again(trial.verdicts[checks])
    elif trial.has_numbers:
        with torch.no_grad(), recorded_warnings() as warnings:
            for check in checks:
                check(trial)
        trial.verdicts[checks] = warnings


@torch.no_grad()
def run_end_checks(bound: BoundRun, whole_states: Vector, verdicts: Verdicts) -> None:
    """Judge what depends on u at the states in which a batch of paths has ended.

    They have all the columns of the time loop, such as the times at which paths have stopped.
    """
    if _AT_END in verdicts:
        warn_again(verdicts[_AT_END])
        return
    trial = Trial(bound, verdicts=verdicts)
    states = whole_states[:, : bound.run.size]
    if trial.has_numbers and trial.run.problem.bounds is not None:
        with recorded_warnings() as warnings:
            narrow_data.warn_of_narrow_jumps(trial)
            bounded_steps.warn_of_convolved_source(trial)
            bounded_steps.warn_of_long_bounded_steps(trial, states)
        verdicts[_AT_END] = warnings
        return
    with recorded_warnings() as warnings:
        if trial.has_numbers:
            clipped_roots.warn_of_clipped_root(trial, states)
            outflow_layers.warn_of_thin_layer_at_end(trial, states)
            points.warn_of_stiff_points_at_end(trial, states)
            points.warn_of_damped_points_at_end(trial, states)
            idle_modes.warn_of_idle_wall_data(trial, states)
        if trial.has_numbers and not trial.run.problem.diffusion.additive:
            ends = finite_part(bound.space.decode(states[: trial.paths]))
            losses.warn_of_lost_variance_at_end(trial, ends)
            variances.warn_of_inexact_variance_at_end(trial, ends)
            rough_areas.warn_of_missing_areas(trial, states)
            lost_norm.warn_of_scattered_norm(trial, states)
    # A run that has been told to take more steps need not hear it twice.
    earlier = [*verdicts.get(ACCURACY, []), *warnings]
    with recorded_warnings() as of_long_steps:
        if trial.has_numbers and not any("steps=" in message for message in earlier):
            long_steps.warn_of_long_steps(trial, whole_states)
    verdicts[_AT_END] = warnings + of_long_steps
