"""Elementary functions in the fused loop, and the native transforms of large fields."""

import math
from collections import OrderedDict

import mpmath
import numpy as np
import pytest
import torch
from fresh_python import run_program
from helpers import equation

import torchspde as ts
from torchspde._engines import choice
from torchspde._fused import compiler, lines, program
from torchspde._fused.tracing import Tape
from torchspde._native import functions

SPECIAL = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 1e-30, -1e30, 2.0, -2.5]
RANGES = dict.fromkeys(("asin", "acos", "atanh"), (-1, 1)) | {"acosh": (1, 30), "log1p": (-1, 9)}
RANGES |= {"log": (0, 30), "sqrt": (0, 30), "erf": (-4, 4), "erfc": (-4, 8)}
UNARY = sorted({*functions.NAMES, "sqrt"} - {"pow", "atan2", "fmod"})


def fused(f, *columns):
    """f of each entry, by the generated code alone."""
    y = torch.stack(columns, 1)

    def step(t, y, noise):
        return f(*y.unbind(1))[:, None].expand(y.shape) + 0 * noise

    tape = Tape(step, (y.new_zeros(()), y[:2], y.new_zeros(2, 1)))
    code = compiler.program_for(tape, [None])
    values = code.constants_of(tape).numpy()
    states = code.run(
        program.Given(values, None, np.zeros((len(y), 1, 1))), y.numpy(), [0, 1], (0.0, 1.0)
    )
    return torch.tensor(code.state.untiled(states[:, 1], len(y))[:, 0])


@pytest.fixture(params=["as installed", "without SLEEF"])
def library(request, monkeypatch):
    monkeypatch.setattr(compiler, "_programs", OrderedDict())
    if request.param == "without SLEEF":
        monkeypatch.setattr(functions, "_sleef", lambda: None)


def assert_within_ulps(ours, exact, most):
    with mpmath.workdps(40):
        errors = [
            abs(mpmath.mpf(a) - b) / float(np.spacing(abs(type(n)(b))))
            for a, n, b in zip(ours.tolist(), ours.numpy(), exact(), strict=True)
        ]
    assert max(errors) <= most


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", UNARY)
@pytest.mark.needs_fusing
def test_one_argument(name, dtype, library):
    low, high = RANGES.get(name, (-30, 30))
    draws = np.random.default_rng(0).uniform(low, high, 64) * ([1, 1e-3] * 32 if low < 1 else 1)
    x, function = torch.tensor([*draws, *SPECIAL], dtype=dtype), getattr(torch, name)
    ours = fused(function, x)
    assert_within_ulps(ours[:64], lambda: map(getattr(mpmath, name), x[:64].tolist()), 3)
    torch.testing.assert_close(ours[64:], function(x[64:].double()).to(dtype), equal_nan=True)


@pytest.mark.parametrize("name", ["pow", "atan2", "fmod", "minimum", "maximum", "div", "remainder"])
@pytest.mark.needs_fusing
def test_two_arguments(name, library):
    x, y = torch.cartesian_prod(*[torch.tensor(SPECIAL, dtype=torch.float64)] * 2).T
    function = getattr(torch, name)
    expected = torch.stack([function(a, b) for a, b in zip(x, y, strict=True)])
    torch.testing.assert_close(fused(function, x, y), expected, rtol=5e-16, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "function",
    [
        *(torch.abs, torch.sign, torch.floor, torch.ceil, torch.round, torch.relu, torch.sigmoid),
        *(torch.rsqrt, torch.log2, torch.log10, torch.exp2, lambda x: x.clamp(-1, 1)),
        *(lambda x, p=p: x**p for p in (-2, -1, 0, 1, 2, 3, 5, 0.5, 1.5)),
    ],
)
@pytest.mark.needs_fusing
def test_composed_functions(function):
    x = torch.tensor([*SPECIAL, *np.linspace(-3, 3, 25)], dtype=torch.float64)
    torch.testing.assert_close(fused(function, x), function(x), rtol=1e-15, atol=0, equal_nan=True)


PLANE = (ts.Periodic(), ts.Dirichlet(2.0)), (75, 64)
SOLID = (ts.Neumann(), ts.Periodic(), ts.Dirichlet()), (17, 20, 19)


@pytest.mark.parametrize(
    ("axes", "modes", "quadrature", "dtype"),
    [
        (*PLANE, "galerkin", "float64"),
        (*PLANE, "collocation", "float32"),
        (*SOLID, "galerkin", "float32"),
        (*SOLID, "collocation", "float64"),
    ],
)
@pytest.mark.needs_fusing
def test_large_fields_equal_pytorchs(axes, modes, quadrature, dtype, monkeypatch):
    jobs, make = [], lines._job
    monkeypatch.setattr(lines, "_job", lambda *key: jobs.append(make(*key)) or jobs[-1])
    monkeypatch.setattr(choice, "_wants_fusing", lambda *_: False)
    drift = ts.PointwiseDrift(lambda u: u.cos() / 9, outer="dy")
    noise = ts.QWiener(ts.spectra.Matern(0.2))
    problem = equation(basis=ts.Box(*axes), drift=drift, noise=noise, t_final=0.1)
    options = {"modes": modes, "steps": 32, "quadrature": quadrature, "dtype": dtype}
    ours, eager = (ts.solve(problem, ts.DFMM(), compile=c, **options) for c in ("auto", False))
    assert any(jobs) and not ours.compiled
    tolerance = 1e-12 if dtype == "float64" else 1e-5
    torch.testing.assert_close(ours.coefficients, eager.coefficients, rtol=0, atol=tolerance)


def test_no_compiler_is_needed_and_the_code_can_be_printed():
    code = """
import sys, torchspde as ts
solution = ts.solve(ts.problems.reaction_diffusion(), ts.DFMM(), modes=32, steps=1024, paths=9)
assert solution.compiled and "fdiv" in solution.code
assert not {"torch._dynamo", "sympy"} & set(sys.modules)
"""
    run_program(code, PATH="")
