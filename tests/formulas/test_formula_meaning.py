"""A formula means what it says, or is refused."""

import math

import pytest
import torch
from helpers import final

import torchspde as ts
from torchspde._app.config.objects import chosen_scheme, make_problem


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def refused(content, **varied):
    with pytest.raises(ts.InputError) as caught:
        make_problem(content, **varied)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "term"),
    [
        ("1e6*lap(u) - u^3", "u^3"),
        ("lap(u) - abs(u)", "abs(u)"),
        ("lap(u) + max(u, 0)", "max(u, 0)"),
        ("lap(sqrt(u^2))", "sqrt(u^2)"),
        ("lap(u) + 1e-9", "1e-09"),
        ("lap*u + lap", "lap"),
        ("1e9*lap(u) + lap", "lap"),
        ("lap - u", "lap"),
        ("u*lap(u)", "u*lap(u)"),
        ("lap(u)^2/u", "lap(u)^2/u"),
    ],
)
def test_a_term_that_is_not_linear_is_named(text, term):
    assert f"not linear in u, because of {term}. " in refused({"linear": text})


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("0.1*lap - 1", lambda lap: 0.1 * lap - 1),
        ("(lap(u) - 10*u)/10", lambda lap: 0.1 * lap - 1),
        ("-lap(lap(u)/100 + u/10)", lambda lap: -(lap**2) / 100 - lap / 10),
        ("-(1 + lap/5)^2*u", lambda lap: -((1 + lap / 5) ** 2)),
        ("lap(u)/(1 - lap) + off*u^3 + off", lambda lap: lap / (1 - lap)),
    ],
)
def test_both_spellings_of_a_linear_part(text, rate):
    content = {"linear": text, "parameters": {"off": 0}, "initial": {"coefficients": [1]}}
    assert final(make_problem(content))[0, 0] == pytest.approx(math.exp(rate(-(math.pi**2))))


@pytest.mark.parametrize(
    ("text", "parameters", "value"),
    [
        ("2^-1", {}, 0.5),
        ("-a^2", {"a": -3}, -9),
        ("2¹⁰ + 2²³ + 10⁻¹", {}, 1024 + 2**23 + 0.1),
        ("ϵ - ε", {"ϵ": 5, "ε": 2}, 3),
        ("µ + 𝑎", {"μ": 5, "a": 2}, 7),
        ("μ", {"µ": 5}, 5),
        ("lambda - lambd_ + in", {"lambda": 5, "lambd_": 2, "in": 1}, 4),
        ("e + 2e-1", {"e": 3}, 3.2),
        ("1 # growth\n + 2 # Allen-Cahn's term", {}, 3),
        ("1 + t", {}, 1),
    ],
)
def test_text_keeps_its_meaning(text, parameters, value):
    content = {"boundary": "neumann", "parameters": parameters, "initial": text}
    assert final(make_problem(content))[0, 0] == pytest.approx(value, rel=1e-12)


TWO = {"fields": ["u", "v"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"drift": "u # growth - u^3"}, "would leave out 'growth - u^3'"),
        ({"drift": "u#2"}, "would leave out"),
        ({"drift": "u³^2"}, "ambiguous"),
        ({"drift": "u²3"}, "cannot be read"),
        ({"drift": "u··2"}, "cannot be read"),
        ({"drift": "2e"}, "as in 2*u"),
        ({"drift": "eˣ", "parameters": {"ex": 1}}, "'eˣ' is not known"),
        ({"parameters": {"a": "e^2", "e": 0.1}}, "'e' is not defined yet"),
        ({"parameters": {"j": 2}, "noise": {"eigenvalues": "j^-2"}}, "Rename the parameter"),
        ({"parameters": {"exp": 2}}, "'exp' is taken"),
        ({"fields": "t"}, "'t' is taken"),
        ({"linear": "t*lap"}, "Move this to the drift or the diffusion"),
        ({"noise": {"eigenvalues": "exp(-t)"}}, "Move this to the drift or the diffusion"),
        (TWO | {"linear": "lap(u)"}, "'u' is a field"),
        (TWO | {"diffusion": {"u": 1, "v": 1}, "noise": {"u": "white"}}, "noise.v is missing"),
        (TWO | {"diffusion": {"u": 1}, "noise": {"v": "white", "u": "white"}}, "diffusion.v is"),
        ({"initial": {"mean": 1}}, "random with mean"),
        ({"drift": "lapu"}, "Write lap(u)."),
        ({"drift": "∇u"}, "as lap(u) and dx(u)"),
        ({"drift": "u*ux"}, "Write dx(u)."),
        ({"drift": "laplacian(u)"}, "Write lap(u)."),
        ({"drift": "u*dt"}, "Leave the time step out"),
        ({"drift": "u*dW"}, "Leave the noise out"),
        ({"drift": "np.sin(u)"}, "Write sin(u)."),
        ({"drift": "math.pi*u"}, "Write pi."),
        ({"drift": "u(1 - u)"}, "write u*(...)"),
        ({"drift": "y"}, "lacks that axis"),
        ({"T": 2}, "Write t_final."),
    ],
)
def test_doubtful_text_is_refused_with_its_fix(content, message):
    assert message in refused(content)


DERIVED = {"eps": 0.1, "nu": "eps^2", "a": "2*nu"}


@pytest.mark.few_steps
@pytest.mark.parametrize(
    "content",
    [
        {"linear": "a*lap", "initial": "sin(pi*x)"},
        {"drift": "a - a*dx(u^2)"},
        {"initial": "a*x", "linear": 0},
        {"noise": "white", "diffusion": "a"},
        {"noise": "white", "diffusion": "a*x"},
        {"noise": "white", "diffusion": "a*cos(u)"},
        {"noise": {"eigenvalues": "j^-a"}},
        {"noise": {"spectrum": "matern", "length_scale": "a"}},
        {"initial": {"random": {"spectrum": "white", "amplitude": "a"}, "mean": "nu"}, "linear": 0},
    ],
)
def test_derived_parameters_follow_the_varied_ones(content):
    varied = make_problem(content | {"parameters": DERIVED}, eps=number(0.5))
    literal = make_problem(content | {"parameters": {"nu": 0.25, "a": 0.5}})
    torch.testing.assert_close(final(varied), final(literal), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"length": "eps"}, "problem.length uses eps, which is varied"),
        ({"t_final": "a"}, "problem.t_final uses a, which is made from the varied eps"),
        ({"domain": [0, "nu"]}, "problem.domain uses nu"),
        ({"initial": {"coefficients": ["eps"]}}, "problem.initial.coefficients uses eps"),
        ({"parameters": {"eps": 1, "a": "log(eps - 0.6)"}}, "a is not finite for eps=0.5"),
    ],
)
def test_a_varied_parameter_is_refused_where_it_cannot_vary(content, message):
    assert message in refused({"parameters": DERIVED} | content, eps=number(0.5))


def test_noise_that_depends_on_time_alone_is_additive():
    problem = make_problem({"diffusion": "exp(-t/1000)", "noise": "white"})
    scheme = chosen_scheme(None, problem)
    energy = final(problem, scheme, modes=16, steps=10, paths=4000).square().sum(-1).mean()
    exact = sum(1 / (2 * (math.pi * j) ** 2) for j in range(1, 17))
    assert energy == pytest.approx(exact, rel=0.05)


def test_a_table_may_include_both_walls():
    values = [math.sin(math.pi * i / 8) for i in range(9)]
    problem = make_problem({"linear": 0, "initial": {"values": values, "ends": True}})
    assert final(problem)[0].tolist() == pytest.approx([0.5**0.5, 0, 0, 0, 0, 0], abs=1e-3)
