import math

import pytest
import torch
from helpers import equation, final
from hypothesis import given
from hypothesis import strategies as st

import torchspde as ts
from torchspde._app.config.objects import make_problem
from torchspde._formulas.parser import number, parse
from torchspde._formulas.tree import Node


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("1 - 2*3^2/6", -2),
        ("0.1*sin(pi/2)", 0.1),
        ("2×π − 3²", 2 * math.pi - 9),
        ("max(1e-3, 0)", 1e-3),
    ],
)
def test_formulas_as_people_type_them(text, value):
    assert number("f", text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message", "column"),
    [
        ("u^2 + sinn(u)", "Did you mean 'sin'", 6),
        ("π*u^2 - uu", "Did you mean 'u'", 8),
        ("0,1*u", "decimal comma", 1),
        ("u + 9^9^9", "not a finite", 4),
        ("u.__class__", "only numbers", 0),
        ("__import__('os')", "only numbers", 11),
        ("[u for u in u]", "only numbers", 0),
        ("1 + (u", "cannot be read", 4),
        ("(" * 60 + "u" + ")" * 60, "nest", 50),
        ("-" * 200 + "u", "nest", 51),
    ],
)
def test_a_mistake_is_shown_in_place(text, message, column):
    with pytest.raises(ts.InputError, match=message) as caught:
        parse("drift", text, ["u"])
    assert str(caught.value).splitlines()[-2:] == [f"  {text}", " " * (2 + column) + "^"]


def test_length_is_limited():
    with pytest.raises(ts.InputError, match="at most 1000"):
        parse("drift", "u+" * 600 + "u", ["u"])


@given(st.text("u1.e+-*/^(), sin'\\\0é", max_size=20))
def test_any_text_parses_or_gets_a_message(text):
    try:
        assert isinstance(parse("drift", text, ["u"]), Node)
    except ts.InputError as error:
        assert str(error).startswith("drift")


TWINS = [
    (
        {
            "parameters": {"nu": 0.01, "lambda": "100*nu"},
            "linear": "nu*lap(u) - u",
            "drift": "lambda*u - u^3 + t*x - dx(u^2)/2",
            "diffusion": "(1 - u)/(1 + u^2)",
            "noise": {"eigenvalues": "j^-2", "basis": "Neumann"},
            "initial": "0.1*sin(pi*x)",
            "boundary_values": [0, 0.5],
            "calculus": "Stratonovich",
        },
        {
            "basis": ts.Dirichlet(1.0, 0.0, 0.5),
            "linear": ts.Laplacian(0.01, shift=-1.0),
            "drift": [
                ts.PointwiseDrift(lambda t, x, u: u - u**3 + t * x),
                ts.PointwiseDrift(lambda u: -(u**2) / 2, outer="dx"),
            ],
            "noise": ts.QWiener(lambda j: j**-2.0, ts.Neumann()),
            "initial": lambda x: 0.1 * torch.sin(math.pi * x),
            "calculus": "stratonovich",
        },
    ),
    (
        {
            "boundary": ["periodic", "neumann"],
            "length": ["2*pi", 3],
            "fields": ["u", "v"],
            "linear": {"u": "-lap^2", "v": "0.5*lap"},
            "drift": {"u": "0.01*lap(u^3) - v", "v": "dy(invlap(u))*y"},
            "diffusion": {"u": "0.1*cos(x)"},
            "noise": {"u": {"spectrum": "matern", "length_scale": 0.5}},
            "initial": {"random": {"spectrum": "gaussian", "length_scale": 1}, "mean": {"v": "y"}},
        },
        {
            "basis": ts.Box(ts.Periodic(2 * math.pi), ts.Neumann(3.0)),
            "fields": 2,
            "linear": ts.Laplacian([1.0, 0.5], power=[2.0, 1.0]),
            "drift": [
                ts.PointwiseDrift(lambda u: (0.01 * u[0] ** 3, 0), outer="lap"),
                ts.PointwiseDrift(lambda t, x, u, d: (-u[1], d[0] * x[1]), ["dy invlap"]),
            ],
            "diffusion": ts.AdditiveDiffusion(lambda x: (0.1 * x[0].cos(), 0)),
            "noise": ts.QWiener(ts.spectra.Matern(0.5)),
            "initial": ts.GaussianField(ts.spectra.Gaussian(1.0), lambda x: (0, x[1])),
        },
    ),
]


@pytest.mark.parametrize(("written", "twin"), TWINS)
@pytest.mark.few_steps
def test_yaml_gives_the_result_of_its_python_twin(written, twin):
    ours, theirs = (
        final(problem, ts.DFMM()) for problem in (make_problem(written), equation(**twin))
    )
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"linear": "lap(u) - u^2"}, "not linear in u"),
        ({"drift": "u*dx(sign(u))"}, "delta function"),
        ({"drift": "dy(u)"}, "'dy' is not a function"),
        ({"diffusion": 1}, "noise is missing"),
        ({"noise": {"spectrum": "matern"}}, "length_scale is missing"),
        ({"noise": {"eigenvalues": [1, -2]}}, "-2 for mode 2"),
        ({"parameters": {"x": 1}}, "'x' is taken"),
        ({"drfit": "u"}, "Did you mean 'drift'"),
    ],
)
def test_bad_equations(content, message):
    with pytest.raises(ts.InputError, match=message):
        make_problem(content)
