"""For each heuristic of the error estimates, an equation with a known error that needs it.

The budgets are short, so that the runs lie past their reruns, as long runs do in use. A test names
the functions that it needs, and fails if any of them is switched off.
"""

import math

import numpy as np
import pytest
import torch
from closed_forms import Additive, Geometric, gaussian, white
from scipy.special import zeta

import torchspde as ts
from torchspde._accuracy.estimates import estimate_within
from torchspde._runs.settings import Settings

EULER = ts.ExponentialEuler()


def estimate(problem, modes, steps, scheme=EULER, seconds=0.3, paths=8, **options):
    run = Settings.check(problem, scheme, modes=modes, steps=steps, compile=False, **options)
    return estimate_within(run, seconds, (paths,))


def share(case, name, modes, steps, scheme=EULER, **options):
    """The estimate's figure `name` over the true one."""
    found = estimate(case.problem(), modes, steps, scheme, **options)
    true = case.errors(scheme, modes, modes, steps)
    return getattr(found, name) / true[("steps", "modes", "noise_modes", "total").index(name)]


def first_mode(j):
    return 1.0 * (j == 1)


def still(start, **parts):
    """An equation with no noise and no Laplacian."""
    return Additive(white, nu=0.0, sigma=0.0, start=start, **parts)


def fed_by_energy(function, decay):
    """u keeps the coefficients j^−decay, and v's first mode grows at `function` of ∫u²."""

    def drift(y):
        modes = y.shape[-1] // 2
        energy = y[:, :modes].square().sum(-1, keepdim=True)
        return function(energy) * (torch.arange(2 * modes) == modes)

    start = ts.Coefficients(lambda j: j**-decay)
    parts = ts.Dirichlet(), ts.Laplacian(0.0), ts.GeneralDrift(drift)
    return ts.SPDE(*parts, initial=start, fields=2)


# The ladder


def test_changes_that_line_up_add_like_numbers():
    """`_alignment`, and its use in `_errors_below_top`."""
    decay = still(first_mode, slope=-2)
    assert share(decay, "steps", 2, 2**14, seconds=0.1) == pytest.approx(1, rel=0.1)
    assert share(decay, "steps", 2, 32, seconds=0.1) == pytest.approx(1, rel=0.1)


def test_a_bump_in_the_spectrum_is_no_divergence():
    """`_is_hiccup`."""
    bump = still(lambda j: j**-1.5 * (1 + 2.0 * (j > 256) * (j <= 512)))
    assert 1 < share(bump, "modes", 128, 4, seconds=1, paths=1) < 2


def test_rungs_that_are_unstable_but_finite_are_left_behind():
    """`_UNSTABLE_GROWTH`, and a `StepLadder`'s climb past its plan."""
    stiff = Additive(gaussian(0.3), 0.01, slope=-200)
    assert 0.5 < share(stiff, "steps", 4, 512, seconds=0.1) < 2


@pytest.mark.few_steps
def test_paths_that_fall_into_the_other_well_are_named_and_set_no_rate():
    """`parting_error` and `_typical_size`."""
    drift = ts.PointwiseDrift(lambda u: u - u**3)
    noise = ts.AdditiveDiffusion(0.3), ts.ScalarWiener()
    wells = ts.SPDE(ts.Neumann(), ts.Laplacian(), drift, *noise, t_final=8)
    coarse, fine = (ts.solve(wells, EULER, modes=1, steps=m, paths=4000) for m in (32, 512))
    true = (coarse.coefficients - fine.coefficients)[:, -1].square().mean().sqrt().item()
    for seed in (1, 2):
        found = estimate(wells, 1, 32, paths=64, seed=seed)
        # A sample holds too few of those paths for a better figure, so there must be a doubt.
        assert 0.5 < found.total / true < 2 and "A few paths part" in found.doubts[0]


# The steps


def test_weak_noise_takes_over_at_short_steps():
    """`_hidden_half_order`."""
    weak, implicit = Geometric(0.1, 0.1, 2), ts.LinearImplicitEuler()
    assert share(weak, "steps", 4, 2**18, implicit) == pytest.approx(1, rel=0.3)


def test_rough_noise_converges_faster_once_the_steps_resolve_it():
    """`explains_last_change`, with no `_hidden_half_order` on top of it for additive noise."""
    assert share(Additive(white, 0.05), "steps", 32, 2**16) == pytest.approx(1, rel=0.2)


def test_nearly_additive_noise_still_has_order_one_half():
    """`_hidden_half_order` on top of `explains_last_change`.

    For dX = −5X dt + (1 + 0.15X) dβ, the dropped integrals leave a mean square of 0.15²h/20.
    """
    keys = {"linear": "-5*u", "diffusion": "1 + 0.15*u", "noise": {"eigenvalues": [1]}}
    found = estimate(ts.equation(boundary="neumann", **keys), 1, 2**16, paths=32)
    assert 0.3 < found.steps / (0.15 * math.sqrt(2**-16 / 20)) < 2


def test_a_drifts_error_hides_that_of_rough_noise():
    """`_NoiseError.at_least`."""
    hidden = Additive(white, sigma=0.01, slope=9, start=first_mode)
    assert share(hidden, "steps", 128, 2**16) == pytest.approx(1, rel=0.2)


def test_modes_that_the_reruns_cannot_afford_still_count():
    """`_NoiseError.in_modes_left_out`."""
    wide = Additive(white, 1e-5)
    assert share(wide, "steps", 1024, 64, seconds=0.15, paths=16) == pytest.approx(1, rel=0.2)


def test_a_fall_between_unrelated_solutions_is_not_trusted():
    """`_unrelated_distance`. The reruns sample this forcing at random, and seem to converge."""
    problem = ts.equation(linear=0, drift="100*cos(3000*t^2)", boundary="neumann")
    found = estimate(problem, 1, 512, seconds=0.1, paths=1)
    solved = np.mean(100 * np.cos(3000 * (np.arange(512) / 512) ** 2))
    true = abs(solved - 100 * math.sqrt(math.pi / 8 / 3000))
    assert found.total == pytest.approx(true, rel=0.5) or not found.resolved


def test_rounding_adds_up_over_more_steps_than_were_rerun():
    """The growth in `_rounding`."""
    problem = Additive(white, 0.001, sigma=0, start=first_mode).problem()
    found = estimate(problem, 1, 2**15, dtype="float32")
    factor = np.float32(math.exp(-0.001 * math.pi**2 / 2**15))
    solved = np.cumprod(np.full(2**15, factor), dtype=np.float32)[-1]
    assert abs(solved - math.exp(-0.001 * math.pi**2)) < found.steps < 2**15 * 2**-24


# The modes


def test_detail_far_past_the_runs_modes_is_seen():
    """`_FAR_MODES_BY_AXES`."""
    detail = still(lambda j: 1.0 * (j == 1) + 1.0 * (j == 100))
    assert share(detail, "modes", 8, 4, seconds=1, paths=1) == pytest.approx(1)


def test_the_modes_are_compared_at_steps_that_follow_the_drift():
    """`_fewest_accurate`."""
    stiff = Additive(white, 1e-3, slope=-200)
    assert share(stiff, "modes", 16, 1024, seconds=0.8) == pytest.approx(1, rel=0.3)


def test_the_modes_are_compared_by_a_scheme_as_stable_as_the_runs():
    """`undamped_scheme`. Euler's scheme would amplify this rotation 200 times."""
    drift = ts.PointwiseDrift(lambda u: (20 * u[1], -20 * u[0]))
    start = ts.Coefficients(lambda j: j**-2.0)
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.0), drift, initial=start, fields=2)
    found = estimate(problem, 8, 64, ts.ETDRK4(), paths=1)
    assert found.modes == pytest.approx(math.sqrt(2 * zeta(4, 9)), rel=0.1)


def test_diffusion_in_the_drift_gives_white_noise_a_limit():
    """`_needs_more_steps`, `_steps_for_more_modes` and `_is_smoothed_by_drift`."""
    problem = ts.equation(linear=0, drift="0.003*u_xx", noise="white")
    true = Additive(white, 0.003).errors(EULER, 32, 32, 256)[1]
    assert estimate(problem, 32, 256, seconds=0.7, paths=2).modes == pytest.approx(true, rel=0.3)


def test_a_drift_that_differentiates_the_noise_takes_the_limit_away():
    """`_is_roughened_by_drift` and `_shows_no_limit`. Each mode of v has a variance near 1."""
    problem = ts.equation(
        fields=["u", "v"],
        linear={"u": "lap(u)", "v": 0},
        drift={"u": 0, "v": "u_xx"},
        diffusion={"u": 1, "v": 0},
        noise="white",
    )
    assert not estimate(problem, 8, 64, paths=2).converges


def test_a_drift_damps_the_noise_far_past_the_reruns():
    """`PooledModes`, `_drift_rate`, and the noise past N in `modes` and in `norm`."""
    damped = Additive(white, 1e-6, slope=-20)
    found = estimate(damped.problem(), 16, 256)
    assert found.modes == pytest.approx(damped.errors(EULER, 16, 16, 256)[1], rel=0.15)
    assert found.norm == pytest.approx(damped.errors(EULER, 16, 0, 256)[2], rel=0.15)


def test_a_function_that_needs_the_runs_modes_is_rerun_with_more():
    """`_goes_past_plan`."""
    drift = ts.GeneralDrift(lambda y: 0 * y * y[:, [63]])
    start = ts.Coefficients(lambda j: 1 / j)
    problem = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.0), drift, initial=start)
    found = estimate(problem, 64, 4, seconds=0.05, paths=1)
    assert found.modes == pytest.approx(math.sqrt(zeta(2, 65)), rel=0.05)


def test_the_higher_modes_keep_pushing_the_lower_ones_the_same_way():
    """`_limit`."""
    found = estimate(fed_by_energy(lambda energy: 100 * energy, 0.75), 128, 4, seconds=1, paths=1)
    assert found.modes == pytest.approx(100 * zeta(1.5, 129), rel=0.1)


# What is no evidence of a missing limit


def test_erratic_lower_modes_leave_the_limit_open():
    """`_shows_no_limit` asks for a change in the new modes."""
    problem = fed_by_energy(lambda energy: (3e4 * energy).sin(), 1.0)
    found = estimate(problem, 8, 4, seconds=1, paths=1)
    assert found.converges and not found.resolved


def test_a_plateau_within_the_runs_modes_leaves_the_limit_open():
    """`_shows_no_limit` asks for reruns far past the run."""
    found = estimate(
        still(lambda j: 1.0 * (j <= 1500)).problem(), 2048, 4096, seconds=0.05, paths=1
    )
    assert found.converges and not found.resolved


def test_a_plateau_far_below_the_error_casts_no_doubt():
    """`_matters` beside the error from the modes, and `_MINOR_SHARE` beside that from the steps."""
    faint = still(lambda j: j**-6.0 + 1e-9 * (j > 100) * (j < 1000))
    assert share(faint, "total", 8, 4, seconds=1, paths=1) == pytest.approx(1, rel=0.01)
    decay = still(lambda j: first_mode(j) + 1e-7 * (j <= 1500), slope=-2)
    assert estimate(decay.problem(), 2048, 256, seconds=0.05, paths=1).resolved
