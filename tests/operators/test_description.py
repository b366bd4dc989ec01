import copy
import functools
import math

import pytest
import torch
from helpers import equation

import torchspde as ts
from torchspde._app.config import groups
from torchspde._app.config.objects import make_problem
from torchspde._app.config.text import read_yaml
from torchspde._formulas.parser import parse
from torchspde._formulas.spelling import spell


def shown(problem):
    text = str(problem)
    assert text == repr(problem) and text.isascii() and "cannot be shown" not in text
    assert max(map(len, text.splitlines())) <= 80
    return " ".join(text.split())


def test_every_default_is_shown_and_marked():
    assert str(make_problem({"noise": "white"})).splitlines() == [
        "SPDE in 1 dimension: du = (linear + drift) dt + diffusion dW",
        "  domain      x in [0, 1] (default)",
        "  walls       Dirichlet, value 0 at both ends (default)",
        "  linear      lap, the Laplacian with coefficient 1 (default)",
        "  drift       0 (default)",
        "  diffusion   additive: 1 (default)",
        "  noise       spectrum White(amplitude=1)",
        "  calculus    Ito (default)",
        "  initial     0 (default)",
        "  t_final     1 (default)",
    ]


@pytest.mark.parametrize(
    ("content", "phrases"),
    [
        ({"boundary": ["dirichlet", "neumann"]}, ["2 dimensions", "x: Dirichlet", "y: Neumann"]),
        ({"length": [1, 3]}, ["2 dimensions", "x in [0, 1], y in [0, 3]", "noise none"]),
        ({"drift": "0.05*lap(u)"}, ["coefficient 1 (default) drift 0.05*lap(u)"]),
        ({"parameters": {"ν": "1/4"}, "linear": "ν×lap"}, ["linear nu*lap", "nu=0.25"]),
        (
            {"fields": ["a", "b"], "linear": {"a": "lap"}},
            ["(a, b)", "applied to a b: 0 (not listed)"],
        ),
        ({"boundary_values": [1, 2]}, ["1 on the left and 2 on the right"]),
        ({"noise": {"eigenvalues": "j^-2"}, "calculus": "stratonovich"}, ["j^(-2)", "Strat"]),
    ],
)
def test_formulas_show_what_they_built(content, phrases):
    text = shown(make_problem(content))
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.mark.parametrize("name", groups.options("problem"))
def test_shipped_problems_can_be_shown_on_any_device(name):
    content = read_yaml(groups.CONF / "problem" / f"{name}.yaml")
    content.pop("defaults", None)
    problem = make_problem(content)
    assert f"t_final {problem.t_final:g}" in shown(problem)
    assert "walls" in shown(copy.deepcopy(problem).to("meta"))


def test_python_functions_show_their_source_and_arguments():
    rate = 0.25
    one, other = lambda u: rate * torch.sin(u), lambda u: rate + torch.sin(u)

    def transport(t, x, u, ux, speed=2.0):
        return speed * ux

    terms = [ts.PointwiseDrift(other, outer="dx"), ts.PointwiseDrift(transport, ["dx"])]
    text = shown(equation(drift=terms, diffusion=ts.PointwiseDiffusion(one), initial=torch.sin))
    assert "dx(f(u)), where f is lambda u: rate + torch.sin(u) with rate=0.25" in text
    assert "diffusion f(u), where f is lambda u: rate * torch.sin(u)" in text
    assert "f(t, x, u, dx(u)), where f is transport(t, x, u, ux, speed=2)" in text
    assert "linear 0.01*lap" in text and "initial f(x), where f is sin" in text


def test_functions_without_source_and_networks():
    problem = equation(
        drift=ts.GeneralDrift(torch.nn.Linear(6, 6)),
        diffusion=ts.PointwiseDiffusion(eval("lambda u: u")),
        initial=functools.partial(lambda x, k: k * x, k=math.pi),
    )
    text = shown(problem)
    assert "Linear with 42 parameters" in text and "<lambda>(u)" in text and "k=3.141593" in text


def test_arguments_are_shown_in_the_order_that_they_are_passed():
    drift = [
        ts.PointwiseDrift(lambda u, x, t: u),
        ts.PointwiseDrift(lambda u, slope, a=1.0: a * slope, ["invlap dx"]),
    ]
    text = shown(equation(drift=drift, diffusion=ts.AdditiveDiffusion(lambda t: t)))
    assert "f(u, x, t), where" in text and "f(u, invlap(dx(u))), where" in text
    assert "additive: f(t), where" in text


def test_a_replaced_part_loses_its_text():
    problem = make_problem({"drift": "u - u^3"})
    problem.drift = ts.AffineDrift(1.0, -2.0)
    assert "drift -2*u + 1" in shown(problem)


@pytest.mark.parametrize("text", ["-u^2", "(-u)^2", "(u^2)^u", "u - (u - 1)/(2*u)", "dx(u^(-2))"])
def test_a_tree_is_spelled_as_it_was_read(text):
    assert spell(parse("f", text, fields=["u"], derivatives=["dx"])) == text
