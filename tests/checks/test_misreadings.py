"""Functions that run without an error, but are easily taken for something else."""

import math
import warnings

import pytest
import torch
from helpers import SCHEMES, equation, final

import torchspde as ts


def flat(**changes):
    """No A to speak of: constants stay constant between Neumann walls."""
    parts = {"basis": ts.Neumann(), "linear": ts.Laplacian(), "initial": 1.0, "drift": None}
    quiet = {"diffusion": ts.AdditiveDiffusion(0.0), "noise": ts.ScalarWiener()}
    return ts.SPDE(**parts | quiet | changes)


def mean_times_noise(calculus):
    diffusion = ts.PointwiseDiffusion(lambda u: u.mean(-1, keepdim=True))
    return flat(diffusion=diffusion, noise=ts.QWiener([0.0, 1.0]), calculus=calculus)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_diffusion_that_reduces_along_x_keeps_the_mass_under_noise_of_mean_zero(scheme, calculus):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ts.SPDEWarning)
        mass = final(mean_times_noise(calculus), scheme, steps=16)[:, 0]
    torch.testing.assert_close(mass, torch.ones_like(mass), rtol=0, atol=1e-12)
    replaced = any("CDFM runs in its place" in str(w.message) for w in caught)
    assert replaced == isinstance(scheme, ts.DFMM | ts.RKS)


def halved(u):
    u *= 0.5
    return u


def centred(t, x, u):
    x -= 0.5
    return x - u


def negated(y):
    y *= -1
    return y


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize(
    ("part", "kind", "writing", "pure"),
    [
        ("diffusion", ts.PointwiseDiffusion, halved, lambda u: 0.5 * u),
        ("drift", ts.PointwiseDrift, centred, lambda t, x, u: x - 0.5 - u),
        ("drift", ts.GeneralDrift, negated, lambda y: -y),
        ("initial", lambda f: f, halved, lambda x: 0.5 * x),
    ],
)
def test_a_function_may_write_into_its_arguments(part, kind, writing, pure, quadrature, compile):
    def result(function):
        problem = equation(**{"drift": ts.PointwiseDrift(lambda t, x, u: x), part: kind(function)})
        return final(problem, ts.DFMM(), quadrature=quadrature, compile=compile)

    torch.testing.assert_close(result(writing), result(pure))


def test_a_write_that_starts_late_is_refused():
    late = ts.PointwiseDrift(lambda t, x, u: halved(u) if 0.2 < t < 0.3 else u)
    with pytest.raises(ts.InputError, match="in place"):
        final(equation(drift=late))


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, u: -u.mean() * (t > 0.8),
        lambda t, x, u: -u.mean() * ((t > 0.1) & (t < 0.2)),
        lambda t, x, u: -u.mean() if t > 0.8 else u,
        lambda u: u if u.max() < 20 else 0 * u,
        lambda u: u - torch.relu(u.mean() - 1e6),
    ],
)
def test_paths_that_mix_late_or_past_a_threshold_are_refused(drift):
    with pytest.raises(ts.InputError, match="mixes paths"):
        final(flat(drift=ts.PointwiseDrift(drift)))


def test_an_iteration_to_convergence_does_not_count_as_mixing():
    def root(u):
        z = 1 + u**2
        while not ((z * z - 1 - u**2) / z**2).abs().max() < 1e-13:
            z = (z + (1 + u**2) / z) / 2
        return z

    direct = ts.PointwiseDrift(lambda u: (1 + u**2).sqrt())
    torch.testing.assert_close(
        final(flat(drift=ts.PointwiseDrift(root))), final(flat(drift=direct))
    )


@pytest.mark.parametrize(
    ("diffusion", "scheme", "calculus"),
    [
        (ts.PointwiseDiffusion(lambda u: u.detach()), ts.RKS(), "stratonovich"),
        (ts.PointwiseDiffusion(lambda u: u * u.detach()), ts.Milstein(), "ito"),
        (ts.PointwiseDiffusion(torch.sin, torch.sin), ts.Milstein(), "ito"),
    ],
)
def test_a_derivative_that_is_not_the_functions_is_reported(diffusion, scheme, calculus):
    with pytest.warns(ts.SPDEWarning, match="does not match its difference quotients"):
        final(flat(diffusion=diffusion, calculus=calculus), scheme)


def test_the_first_mode_number_is_not_taken_for_all():
    with pytest.raises(ts.InputError, match=r"j\[0\] is the first mode"):
        final(equation(noise=ts.QWiener(lambda j: j[0] ** -2.0)))


@pytest.mark.few_steps
def test_one_value_for_several_fields_is_reported():
    with pytest.warns(ts.SPDEWarning, match="one value for 2 fields"):
        final(flat(fields=2, drift=ts.PointwiseDrift(lambda u: -u[0])))


def test_a_constant_named_t_keeps_its_default():
    with pytest.warns(ts.SPDEWarning, match=r"leaves t=2\.0 at its default") as caught:
        drift = ts.PointwiseDrift(lambda u, t=2.0: -t * u)
    assert caught[0].filename == __file__
    assert final(flat(drift=drift), steps=100)[0, 0].item() == pytest.approx(0.98**100)


def test_noise_that_folds_onto_the_grid_is_reported():
    rough = equation(diffusion=ts.AdditiveDiffusion(), noise=ts.QWiener(ts.spectra.White()))
    with pytest.warns(ts.SPDEWarning, match="8 times their variance"):
        final(rough, modes=4, noise_modes=32, quadrature="collocation")


@pytest.mark.parametrize("outer", [None, "dx"])
def test_a_term_that_is_undefined_on_a_wall_takes_its_limit(outer):
    def result(term, modes):
        drift, start = ts.PointwiseDrift(term, outer=outer), lambda x: torch.sin(math.pi * x)
        problem = flat(basis=ts.Dirichlet(), drift=drift, initial=start, t_final=0.1)
        return final(problem, modes=modes, steps=1)[0, :2]

    smoothed = result(lambda u: u * (u * u + 1e-12).log() / 2, 512)
    torch.testing.assert_close(result(lambda u: u * u.abs().log(), 64), smoothed, rtol=0, atol=1e-5)
