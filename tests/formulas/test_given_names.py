"""`define`, `functions`, series in time, and the words `clip`, `mean` and `sigmoid`."""

import math
import pickle

import numpy as np
import pytest
import torch
from right_hand_side import drift_of
from torch import nn

import torchspde as ts
from torchspde._app.config.objects import make_problem
from torchspde._storage.fingerprint import fingerprint

RING = {"boundary": "periodic", "length": "2*pi"}
X = np.array([0.13, 0.4, 0.77])


def last(solution, *points):
    return solution.values(*points)[0, -1].numpy()


def key_of(problem):
    return fingerprint({"problem": problem}).digest


def network(inputs=1):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 3), nn.Tanh(), nn.Linear(3, 1))


def test_clip_mean_and_sigmoid():
    logistic = 1 / (1 + np.exp(-np.cos(X)))
    found = drift_of("mean(u^2) + u*dx(sigmoid(u)) + clip(u, 2, 3)", 33, initial="cos(x)", **RING)
    right = 2.5 - np.cos(X) * np.sin(X) * logistic * (1 - logistic)
    np.testing.assert_allclose(last(found, X), right, atol=1e-10)
    named = {"parameters": {"mean": 3}, "initial": "mean", "boundary": "neumann"}
    assert last(drift_of("mean*mean(clip(u, 0, 2))", 4, **named), X) == pytest.approx(6)


def test_definitions_serve_every_formula_in_any_order():
    problem = ts.equation(
        define={"energy": "wave^2/2", "wave": "u", "decay": "lap - rate", "rate": "2*a"},
        parameters={"a": 0.5},
        linear="decay",
        initial="rate*sin(x)",
        length="pi*rate",
    )
    sizes = {"modes": 2, "steps": 100}
    found = ts.simulate(problem, **sizes, paths=2, functionals={"e": "energy"}).functionals["e"]
    assert found.mean[-1].item() == pytest.approx(math.pi / 4 * math.exp(-4))
    stopped = ts.solve(problem, **sizes, stop=f"integral(energy) < pi/4*exp(-{4 * 0.495})")
    assert stopped.stop_times.item() == pytest.approx(0.5)
    assert "energy = wave^2/2" in str(problem)


def test_python_functions_take_part_in_the_chain_rule():
    functions = {"f": lambda a, b: a * torch.sin(b), "g": torch.cos}
    found = drift_of("u*lap(f(2, u)) + g(u)", 33, functions=functions, initial="cos(x)", **RING)
    u = np.cos(X)
    right = -2 * u * (np.sin(u) * np.sin(X) ** 2 + u * np.cos(u)) + np.cos(u)
    np.testing.assert_allclose(last(found, X), right, atol=1e-10)


def test_a_function_may_take_complex_values_or_the_whole_grid():
    keys = {"complex": True, "initial": "exp(i*x)", **RING}
    found = drift_of("f(u)", 9, functions={"f": lambda z: 1j * z * z}, **keys)
    np.testing.assert_allclose(last(found, X), 1j * np.exp(2j * X), atol=1e-13)
    functions = {"f": lambda u: u - u.mean(-1, keepdim=True)}
    found = drift_of("f(u^2)", 9, functions=functions, initial="cos(x)", **RING)
    np.testing.assert_allclose(last(found, X), np.cos(2 * X) / 2, atol=1e-13)
    with pytest.raises(ts.InputError, match="reads other points"):
        drift_of("u*dx(f(u))", functions=functions)
    with pytest.raises(ts.InputError, match="mixes paths"):
        problem = ts.equation(functions={"f": lambda u: u.mean()}, drift="f(u)", noise="white")
        ts.solve(problem, modes=4, steps=2, paths=4)


def test_a_network_joins_the_parameters_and_passes_gradcheck():
    net = network(2).double()
    keys = {"drift": "net(u, x) + u*dx(net(u, 1))", "initial": "sin(pi*x)", "t_final": 0.1}
    problem = ts.equation(functions={"net": net}, **keys)
    assert [id(p) for p in problem.parameters()] == [id(p) for p in net.parameters()]

    def solved(*weights):
        return ts.solve(problem, ts.ExponentialEuler(), modes=3, steps=2).coefficients

    assert torch.autograd.gradcheck(solved, list(net.parameters()), fast_mode=True)


def test_keys_pickles_and_repeated_solves_follow_a_network():
    net = network()
    problem = ts.equation(functions={"net": net}, drift="net(u)", noise="white")
    sizes = {"modes": 4, "steps": 8, "paths": 2}
    with torch.no_grad():
        key = key_of(problem)
        before = ts.solve(problem, **sizes, compile=True)
        assert before.compiled and key_of(problem) == key
        copied = pickle.loads(pickle.dumps(problem))
        net[2].bias += 1
        assert key_of(copied) == key != key_of(problem)
        after = ts.solve(problem, **sizes, compile=True)
        again = ts.solve(copied, **sizes, compile=False)
    torch.testing.assert_close(again.coefficients, before.coefficients)
    gain = (after.coefficients - before.coefficients)[0, -1, 0].item()
    assert gain == pytest.approx(8**0.5 / math.pi**3, rel=0.1)


def test_a_config_names_functions_by_target():
    functions = {"f": {"_target_": "torch.sin"}, "g": {"_target_": "torch.nn.Softplus", "beta": 2}}
    keys = {"boundary": "neumann", "drift": "f(1) + g(0*u)", "functions": functions}
    found = ts.solve(make_problem(keys), modes=2, steps=1)
    assert last(found, X) == pytest.approx(math.sin(1) + math.log(2) / 2)


@pytest.mark.parametrize("compile", [False, True])
def test_a_series_is_linear_between_its_times(compile):
    parameters = {
        "rain": {"t": [1, 0, 0.25], "values": [1, 0, 4]},
        "tide": {"t": [0, 0.25], "values": [0, 2], "period": 0.5},
        "sun": {"t": [0, 1], "x": [0, 1], "values": [[0, 0], [1, 3]]},
    }
    keys = {"boundary": "neumann", "parameters": parameters, "drift": "rain + tide + sun"}
    found = ts.solve(ts.equation(**keys), ts.ETDRK4(), modes=4, steps=8, compile=compile)
    assert found.compiled == compile
    assert found.coefficients[0, -1, 0].item() == pytest.approx(2.375 + 1 + 1)


def test_a_series_comes_from_a_file_and_may_stand_at_a_wall(tmp_path):
    (tmp_path / "rain.csv").write_text("time (s),rain\n0,0\n1,2\n")
    np.savez(tmp_path / "sun.npz", t=[0, 1], x=[0, 1], sun=[[0, 0], [1, 3]])
    files = {"rain": {"file": tmp_path / "rain.csv"}, "sun": {"file": tmp_path / "sun.npz"}}
    problem = ts.equation(parameters=files, boundary={"flux": "-rain"}, drift="sun")
    found = ts.solve(problem, ts.ETDRK4(), modes=8, steps=4)
    assert found.coefficients[0, -1, 0].item() == pytest.approx(2 + 1)


def test_the_values_of_a_series_can_be_learned():
    values = nn.Parameter(torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64))
    parameters = {"f": {"t": [0, 0.5, 1], "values": values}}
    problem = ts.equation(boundary="neumann", parameters=parameters, drift="f")
    assert list(problem.parameters()) == [values]
    ts.solve(problem, ts.ETDRK4(), modes=1, steps=4).coefficients[0, -1, 0].backward()
    assert values.grad.tolist() == pytest.approx([0.25, 0.5, 0.25])


SERIES = {"f": {"t": [0, 1], "values": [0, 1]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"define": {"a": "b", "b": "a + u"}}, "a -> b -> a do not end"),
        ({"define": {"a": "uu"}}, "define.a: 'uu' is not known"),
        ({"define": {"a": "u"}, "initial": "a"}, "define.a, as initial uses it: 'u' is a field"),
        ({"define": {"u": "x"}}, "'u' is taken"),
        ({"functions": {"f": "u^2"}}, "A formula goes under define"),
        ({"functions": {"clip": abs}}, "'clip' is taken"),
        ({"functions": {"f": abs}, "drift": "f"}, r"write f\(...\)"),
        ({"functions": {"f": abs}, "t_final": "f(1)"}, "Give a plain number"),
        ({"parameters": SERIES, "t_final": 2}, "covers t from 0 to 1, but is needed from 0 to 2"),
        ({"parameters": SERIES, "linear": "f*lap"}, "'f' varies with t"),
        ({"parameters": SERIES, "drift": "f(t)"}, "write f alone"),
        ({"parameters": {"f": ts.Table([0, 1], [0, 1])}, "drift": "f(t)"}, "For a series in time"),
        ({"drift": "clip(u, 1, 0)"}, "wrong order"),
    ],
)
def test_what_is_refused(keys, message):
    with pytest.raises(ts.InputError, match=message):
        ts.equation(**keys)
