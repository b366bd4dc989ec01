"""Each warning gives one verdict: for a number or a value per path, and in any units.

Every case has a parameter `a` with a sound and a faulty value, and is written with the units U of
the solution, T of time and L of length.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch

import torchspde as ts
from torchspde._runs.settings import Settings
from torchspde._solver.integrator import Integrator

EULER = ts.ExponentialEuler()
EXACT = ts.ExponentialEuler(exact_variance=True)
INLET = {"flux": "U/L*(abs(y/L - 0.4) < a/2)"}
UNITS = [(1e-12, 1, 1), (1e9, 1, 1), (1, 1e-6, 1), (1, 1e9, 1), (1, 1, 1e-6), (1e-6, 3600, 1e4)]


class Case(NamedTuple):
    message: str
    sound: float
    faulty: float
    problem: Callable[..., ts.SPDE]
    scheme: ts.Stepper
    options: dict


def formulas(axes=1, **keys):
    def problem(a, U=1.0, T=1.0, L=1.0):
        # R is the unit of a factor on noise whose modes are normalised on the domain.
        values = {"a": a, "U": U, "T": T, "L": L, "R": U * (L**axes / T) ** 0.5}
        length = L if axes == 1 else [L] * axes
        given = {"linear": "L^2/T*lap"} | keys
        return ts.equation(parameters=values, t_final=T, length=length, **given)

    return problem


def python(diffusion, fields=1):
    """A problem whose function holds `a`, so that nothing can take its rows apart."""

    def problem(a, U=1.0, T=1.0, L=1.0):
        def b(u):
            result = diffusion(a, u / U)
            return U / T**0.5 * (torch.stack(result) if fields > 1 else result)

        parts = {"diffusion": ts.PointwiseDiffusion(b), "noise": ts.ScalarWiener()}
        linear = ts.Laplacian(L**2 / T)
        return ts.SPDE(ts.Neumann(L), linear, initial=U / 2, t_final=T, fields=fields, **parts)

    return problem


CASES = {
    "lost steps": Case(
        "rounding may take",
        0.0,
        300.0,
        formulas(boundary="neumann", drift="0.05*((a + 1)*U - u)/T", initial="a*U"),
        EULER,
        {"modes": 1, "steps": 4096, "dtype": "float32"},
    ),
    "inexact decay": Case(
        "1 − λh",
        1.0,
        1e-7,
        formulas(linear="a*L^2/T*lap(u)"),
        EULER,
        {"modes": 4, "steps": 8, "dtype": "float32"},
    ),
    "aliasing": Case(
        "fold onto",
        4.0,
        0.1,
        formulas(diffusion="R*cos(u/U)", noise={"eigenvalues": "j^-a"}),
        EULER,
        {"modes": 4, "noise_modes": 32, "steps": 8, "quadrature": "collocation"},
    ),
    "hidden derivative": Case(
        "difference quotients",
        0.0,
        1.0,
        python(lambda a, u: 0.1 * u.cos() + a * u.detach()),
        ts.Milstein(),
        {"modes": 4, "steps": 8},
    ),
    "transport noise": Case(
        "fastest modes grow",
        0.001,
        0.3,
        formulas(
            boundary="periodic",
            linear=0,
            diffusion="a*L/sqrt(T)*dx(u)*dW",
            noise="scalar",
            calculus="stratonovich",
            initial="U*sin(2*pi*x/L)",
        ),
        EULER,
        {"modes": 33, "steps": 64},
    ),
    "averaged drift": Case(
        "averages away",
        0.001,
        1.0,
        formulas(
            boundary="periodic", linear="-L^3/T*u_xxx", drift="-a*u/T", initial="U*cos(4*pi*x/L)"
        ),
        EULER,
        {"modes": 5, "steps": 16},
    ),
    "wick": Case(
        "that wick subtracts",
        1e-5,
        1.0,
        formulas(linear="a*L^2/T*lap(u)", drift="wick(u^2)/(U*T)", diffusion="R", noise="white"),
        EULER,
        {"modes": 8, "steps": 10},
    ),
    "covariances": Case(
        "share a noise",
        1.0,
        0.01,
        formulas(
            fields=["u", "v"],
            linear={"u": "L^2/T*lap(u)", "v": "a*L^2/T*lap(v)"},
            diffusion={"u": "R", "v": "R"},
            noise="white",
            correlation=[[1, 0.9], [0.9, 1]],
        ),
        EXACT,
        {"modes": 8, "steps": 2},
    ),
    "variance with advection": Case(
        "the variance at a point",
        0.0,
        2000.0,
        formulas(
            boundary="periodic",
            linear="(L^2*lap(u) - u - 0.01*L*u_x)/T",
            diffusion="U/sqrt(T)*exp(-a*(x/L - 0.5)^2)",
            noise="scalar",
        ),
        EXACT,
        {"modes": 33, "steps": 8},
    ),
    "commutativity": Case(
        "does not commute",
        0.0,
        1.0,
        formulas(
            fields=["u", "v"],
            diffusion={"u": "R*(cos(u/U) + a*v/U)", "v": "R*cos(v/U)"},
            noise={"eigenvalues": "j^-2"},
        ),
        ts.DFMM(),
        {"modes": 4, "steps": 8},
    ),
    "commutativity in Python": Case(
        "does not commute",
        0.0,
        1.0,
        python(lambda a, u: (u[0].cos() + a * u[1], u[1].cos()), fields=2),
        ts.DFMM(),
        {"modes": 4, "steps": 8},
    ),
    "narrow wall data": Case(
        "so narrow",
        0.3,
        0.0007,
        formulas(2, boundary={"x": {"left": INLET, "right": "neumann"}, "y": "neumann"}),
        EULER,
        {"modes": 4, "steps": 2},
    ),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def advice(case, a, units=(), whole=True):
    """The warnings of a run's set-up."""
    paths = len(a) if torch.is_tensor(a) else 3
    problem = case.problem(a, *units)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = Settings.check(problem, case.scheme, paths=paths, compile=False, **case.options)
        Integrator(run, whole=whole)
    # These few steps do spoil some cases, which test_spoiled_runs is about.
    said = [str(warning.message) for warning in caught]
    return [message for message in said if not message.endswith("or use far more steps.")]


def column(case, paths, faulty_row=None):
    values = torch.full((paths, 1), case.sound, dtype=torch.float64)
    if faulty_row is not None:
        values[faulty_row] = case.faulty
    return values


@each_case
def test_one_faulty_path_gets_the_warning_of_its_number(case):
    (expected,) = advice(case, case.faulty)
    assert case.message in expected
    assert advice(case, case.sound) == []
    assert advice(case, column(case, 7)) == []
    assert advice(case, column(case, 7, faulty_row=6)) == [expected]


@pytest.mark.parametrize(
    "name", ["lost steps", "hidden derivative", "averaged drift", "covariances", "commutativity"]
)
def test_a_faulty_path_is_found_among_thousands(name):
    case = CASES[name]
    assert advice(case, column(case, 5000, faulty_row=4321)) == advice(case, case.faulty)


def test_a_fault_between_the_extreme_values_is_found():
    case = CASES["inexact decay"]._replace(problem=formulas(linear="(a^2 + 1e-7)*lap(u)"))
    (said,) = advice(case, torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64))
    assert case.message in said


def test_a_run_in_batches_is_advised_on_all_of_its_paths():
    case = CASES["wick"]
    values = column(case, 9000, faulty_row=8999)
    assert advice(case, values, whole=False) == advice(case, case.faulty)


def test_one_faulty_initial_value_is_found():
    starts = ts.Coefficients(torch.tensor([[0.0], [0.0], [300.0]]))
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), ts.AffineDrift(0.05), initial=starts)
    with pytest.warns(ts.SPDEWarning, match="rounding may take 100%"):
        ts.solve(problem, EULER, modes=1, steps=4096, paths=3, dtype="float32")


@each_case
def test_the_verdict_is_the_same_in_any_units(case):
    for units in UNITS:
        assert advice(case, case.sound, units) == [], units
        (said,) = advice(case, case.faulty, units)
        assert case.message in said, units


@pytest.mark.parametrize("units", [(1, 1, 1), *UNITS])
def test_mixing_is_judged_in_any_units(units):
    U, T, L = units

    def solve(function):
        drift = ts.PointwiseDrift(lambda u: U / T * function(u / U))
        problem = ts.SPDE(ts.Neumann(L), ts.Laplacian(L**2 / T), drift, initial=U, t_final=T)
        return ts.solve(problem, EULER, modes=3, steps=2, paths=2, compile=False)

    solve(lambda u: u.sin() ** 2 + u.cos() ** 2 - 1)
    for mixing in (lambda u: -u.mean(), lambda u: u if u.max() < 20 else 0 * u):
        with pytest.raises(ts.InputError, match="mixes paths"):
            solve(mixing)


@pytest.mark.parametrize("in_python", [False, True])
def test_a_constant_flux_is_not_taken_for_mixing(in_python):
    """The flux min(u, 1) is constant, so the drift is only rounding and the heat equation holds."""
    problem = ts.equation(
        boundary="periodic", drift="-dx(min(u, 1))", initial="5 + sin(2*pi*x)", t_final=0.01
    )
    if in_python:
        problem.drift = ts.PointwiseDrift(lambda u: -u.clamp(max=1), outer="dx")
    solution = ts.solve(problem, EULER, modes=32, steps=10, paths=4, compile=False)
    exact = 5 + math.exp(-4 * math.pi**2 * 0.01)
    assert solution.values([0.25])[0, -1, 0].item() == pytest.approx(exact)


@pytest.mark.parametrize("modes", [6, 16, 33])
def test_an_ito_correction_of_zero_is_not_taken_for_mixing(modes):
    """For u∘dW with complex noise, the correction is u(1 + i²)/4 times the noise's variance."""
    keys = {"complex": True, "boundary": "periodic", "diffusion": "u", "initial": 0.3}
    keys |= {"noise": {"spectrum": "white", "complex": True}, "t_final": 0.01}
    ito, stratonovich = (
        ts.solve(ts.equation(calculus=calculus, **keys), EULER, modes=modes, steps=1, paths=3)
        for calculus in ("ito", "stratonovich")
    )
    torch.testing.assert_close(stratonovich.coefficients, ito.coefficients)


def test_noise_that_varies_over_far_less_than_the_solution_still_commutes():
    noise = {"diffusion": {"u": "v*dW", "v": "cos(u)*dW_u"}, "noise": {"eigenvalues": "j^-2"}}
    problem = ts.equation(fields=["u", "v"], initial={"u": 300, "v": 300}, **noise)
    assert ts.check_assumptions(problem)[0].passed


def test_noise_that_starts_from_zero_is_seen_not_to_commute():
    keys = {"fields": ["u", "v"], "diffusion": {"u": "t*v", "v": "t*u"}, "noise": "scalar"}
    assert not ts.check_assumptions(ts.equation(**keys))[0].passed


def test_assumptions_are_checked_on_every_path():
    case = CASES["commutativity"]
    assert ts.check_assumptions(case.problem(column(case, 4)))[0].passed
    assert not ts.check_assumptions(case.problem(column(case, 4, faulty_row=3)))[0].passed
    powers = torch.tensor([[2.0], [2.0], [1.0]])
    problem = ts.equation(parameters={"p": powers}, noise={"eigenvalues": "j^-p"})
    assert not ts.check_assumptions(problem)[1].passed
