"""A user's function is called as its signature means, or refused with the fix."""

import functools
import math

import numpy as np
import pytest
import torch
from helpers import equation, final

import torchspde as ts

EULER = ts.ExponentialEuler()


def uniform(drift, start=0.5, steps=400, paths=2, **parts):
    """u(1) of an equation whose solution does not vary in space."""
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), drift, initial=start, **parts)
    return final(problem, EULER, modes=3, steps=steps, paths=paths)[:, 0]


def cubic(u, a, b):
    return a * u - b * u**3


class Cubic(torch.nn.Module):
    def forward(self, x, a=1.0, b=1.0):
        return cubic(x, a, b)


@pytest.mark.parametrize(
    "f",
    [
        lambda u, a=1.0, b=1.0: cubic(u, a, b),
        lambda v, a=1.0, b=1.0, c=0.0: cubic(v, a, b) + c,
        lambda u, x, t: u - u**3,
        lambda x, t, u: u - u**3,
        lambda t, y, x: y - y**3,
        lambda t, s, x: x - x**3,
        lambda s, y, v: v - v**3,
        lambda t, u: u - u**3,
        lambda u, *rest: u - u**3,
        lambda *all: all[2] - all[2] ** 3,
        lambda t, x, u, a=1.0: cubic(u, a, 1),
        functools.partial(cubic, a=1.0, b=1.0),
        Cubic(),
    ],
)
def test_every_form_of_one_drift(f):
    exact = (1 + 3 * math.exp(-2)) ** -0.5
    assert uniform(ts.PointwiseDrift(f)).tolist() == pytest.approx([exact] * 2, abs=1e-3)


@pytest.mark.parametrize(
    "drift",
    [
        ts.PointwiseDrift(lambda u, x, t: t + 0 * x),
        ts.PointwiseDrift(lambda u, t=0.0: t + 0 * u),
        ts.PointwiseDrift(lambda u, ux, t: t + ux, ["dx"]),
        ts.GeneralDrift(lambda y, t: t * torch.eye(3)[0]),
    ],
)
def test_time_goes_by_name(drift):
    assert uniform(drift, 0.0)[0].item() == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ts.PointwiseDrift(cubic),
        lambda: ts.PointwiseDrift(lambda x, y, u: u),
        lambda: ts.PointwiseDrift(lambda u, v, w: (v, w, u)),
        lambda: ts.PointwiseDrift(lambda t, x: x),
        lambda: ts.PointwiseDrift(lambda t, x, u: u, ["dx", "lap"]),
        lambda: ts.PointwiseDrift(lambda u, *, a: u),
        lambda: ts.PointwiseDiffusion(lambda u, a, b=1: u),
        lambda: ts.AdditiveDiffusion(lambda u: u),
        lambda: ts.AffineDrift(lambda t: t),
        lambda: ts.GeneralDiffusion(lambda t, x, u: u),
    ],
)
def test_a_signature_that_fits_no_form_is_refused(make):
    with pytest.raises(ts.InputError, match=r"needs a function f\(.*this one is f\("):
        make()


@pytest.mark.parametrize("f", [lambda x: -x, lambda t: -t])
def test_a_lone_x_or_t_is_the_solution_and_says_so(f):
    with pytest.warns(ts.SPDEWarning, match="with the solution"):
        drift = ts.PointwiseDrift(f)
    assert uniform(drift)[0].item() == pytest.approx(0.5 / math.e, abs=1e-3)


def test_defaults_of_other_functions_are_kept():
    plain = ts.GeneralDiffusion(lambda y: 0.5 * y[..., None].expand(-1, -1, 6))
    kept = ts.GeneralDiffusion(lambda y, a=0.5, k=6: a * y[..., None].expand(-1, -1, k))
    torch.testing.assert_close(final(equation(diffusion=kept)), final(equation(diffusion=plain)))
    square = equation(basis=ts.Box(*[ts.Periodic()] * 2), noise=ts.QWiener(lambda j, p=2: j**-p))
    with pytest.raises(ts.InputError, match="as its parameter p"):
        final(square)


@pytest.mark.parametrize(
    "parts",
    [
        {"drift": ts.PointwiseDrift(lambda u: -u.mean())},
        {"drift": ts.PointwiseDrift(lambda t, x, u: -t * u.max())},
        {"drift": ts.PointwiseDrift(lambda u: u.min() - u)},
        {"drift": ts.PointwiseDrift(lambda u: 1 - u[0])},
        {"drift": ts.PointwiseDrift(lambda u: u.roll(1, 0) - u)},
        {"drift": ts.PointwiseDrift(lambda u: 1 - u / len(u))},
        {"drift": ts.GeneralDrift(lambda y: y / (1 + y.norm()))},
        {"diffusion": ts.PointwiseDiffusion(lambda u: 1 + u.std())},
        {"diffusion": ts.GeneralDiffusion(lambda y, i, j: y.sum() / (i + j))},
    ],
)
def test_a_function_that_mixes_paths_is_refused(parts):
    with pytest.raises(ts.InputError, match=f"The {next(iter(parts))} mixes paths"):
        final(equation(**parts))


def test_mixing_is_found_in_a_run_too_large_to_try_twice():
    problem = equation(basis=ts.Box(*[ts.Periodic()] * 2), noise=ts.ScalarWiener())
    problem.drift = ts.PointwiseDrift(lambda u: u.mean())
    with pytest.raises(ts.InputError, match="mixes paths"):
        final(problem, EULER, modes=300)


@pytest.mark.parametrize(
    ("f", "paths"),
    [
        (lambda u: -u.mean(-1, keepdim=True), 2),
        (lambda t, x, u: -u.sum(-1, keepdim=True) * (x[1] - x[0]), 2),
        (lambda u: -u.mean(), 1),
    ],
)
def test_a_reduction_along_x_works(f, paths):
    starts = [1.0, 3.0][:paths]
    found = uniform(ts.PointwiseDrift(f), ts.Coefficients([[s] for s in starts]), paths=paths)
    assert found.tolist() == pytest.approx([s / math.e for s in starts], rel=2e-3)


@pytest.mark.parametrize(
    "parts",
    [
        {"initial": lambda x: torch.sin(x[0])},
        {"initial": lambda x: torch.sin(x[0]) * torch.cos(x[1])},
        {"drift": ts.AffineDrift(lambda x: x[..., 0])},
        {"drift": ts.PointwiseDrift(lambda t, x, u: u * x[0])},
        {"diffusion": ts.AdditiveDiffusion(lambda x: 1 + x[0])},
        {"diffusion": ts.PointwiseDiffusion(lambda t, x, u: u.cos() + x[0])},
    ],
)
def test_an_axis_that_is_not_there_is_refused(parts):
    with pytest.raises(ts.InputError, match="one dimension, where x"):
        final(equation(**parts))


def test_an_offset_from_the_first_point_is_no_axis():
    ours, plain = (final(equation(initial=f)) for f in (lambda x: x - x[0], lambda x: x))
    torch.testing.assert_close(ours, plain)


@pytest.mark.parametrize("paths", [3, 8, 70])
def test_one_parameter_for_each_path(paths):
    rates = torch.linspace(0.5, 2, paths, dtype=torch.float64)
    found = uniform(ts.PointwiseDrift(lambda u: -rates[:, None] * u), 1.0, 1000, paths)
    torch.testing.assert_close(found, torch.exp(-rates), rtol=3e-3, atol=0)


TABLE = np.linspace(0, 1, 32)


@pytest.mark.parametrize(
    ("f", "fix"),
    [
        (lambda u: u ^ 3, r"u\*\*3"),
        (lambda u: math.sin(u), "torch.sin for math.sin"),
        (lambda u: max(u, 0), "torch.where"),
        (lambda u: torch.tensor(TABLE) * u, "interpolate"),
        (lambda t, x, u: np.interp(x, TABLE, TABLE) * u, "torch.as_tensor"),
        (lambda u: 1j * u, "fields are real"),
        (lambda u: 1j, "fields are real"),
    ],
)
def test_a_failing_function_gets_its_fix(f, fix):
    with pytest.raises(ts.InputError, match=f"PointwiseDrift's function.*{fix}"):
        uniform(ts.PointwiseDrift(f))


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_numpy_works_until_it_must_be_differentiated():
    table = ts.PointwiseDrift(lambda t, x, u: u * torch.as_tensor(np.interp(x, TABLE, TABLE)))
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(0.0), table, initial=1.0)
    middle = ts.solve(problem, EULER, modes=32, steps=500, compile=False).values([0.5])
    assert middle[0, -1, 0].item() == pytest.approx(math.exp(0.5), rel=2e-3)
    ours, twin = (equation(diffusion=ts.PointwiseDiffusion(f)) for f in (np.cos, torch.cos))
    torch.testing.assert_close(final(ours, ts.DFMM()), final(twin, ts.DFMM()))
    start = ts.Coefficients(torch.ones(6, requires_grad=True))
    for scheme, initial in ((ts.Milstein(), None), (ts.DFMM(), start)):
        with pytest.raises(ts.InputError, match="differentiates it.*torch.cos for np.cos"):
            final(ours, scheme, initial=initial)


def test_a_users_own_exception_is_passed_on():
    def refuse(u):
        raise RuntimeError("mine")

    with pytest.raises(RuntimeError, match="^mine$"):
        uniform(ts.PointwiseDrift(refuse))
