"""A problem or a run on some rows of its per-path values, against a solve for each value."""

import numpy as np
import pytest
import torch
from helpers import equation

import torchspde as ts
from torchspde._jobs.keys import key_of
from torchspde._operators.path_values import row_count
from torchspde._runs.settings import Settings
from torchspde._solver.integrator import Integrator
from torchspde._solver.solve import collect

EULER = ts.ExponentialEuler()
SIZES = {"modes": 3, "steps": 2, "compile": False}
PAIR = {"fields": 2, "drift": None}
RAMP = torch.tensor([1.0, 0.5, 0.25], dtype=torch.float64)


def formulas(a, **keys):
    keys = {"noise": "white", "initial": "x", "linear": "0.1*lap"} | keys
    return ts.equation(parameters={"a": a, "b": "a^2"}, **keys)


# `a` is a column, or one number.
PROBLEMS = {
    "Laplacian": lambda a: equation(linear=ts.Laplacian(0.05 * a, power=a, shift=-a), initial=[a]),
    "system": lambda a: equation(**PAIR, linear=ts.Laplacian(0.05 * a), initial=[a, -a]),
    "list": lambda a: equation(**PAIR, linear=ts.Laplacian([0.05 * a, 0.01]), initial=[1.0, a]),
    "shared": lambda a: equation(
        fields=2, drift=ts.AffineDrift(a, a), diffusion=ts.ProportionalDiffusion(a)
    ),
    "scalar noise": lambda a: equation(diffusion=ts.AdditiveDiffusion(a), noise=ts.ScalarWiener(a)),
    "spectrum": lambda a: equation(noise=ts.QWiener(ts.spectra.Matern(0.3 * a, amplitude=a))),
    "listed noise": lambda a: equation(noise=ts.QWiener(a * RAMP)),
    "wall": lambda a: equation(basis=ts.Segment(left=ts.Value(a), right=ts.Slope(-a))),
    "coefficients": lambda a: equation(initial=ts.Coefficients(a * RAMP)),
    "grid values": lambda a: equation(initial=ts.GridValues(a * RAMP, ends=False)),
    "table": lambda a: equation(initial=ts.Table([0, 0.5, 1], a * RAMP)),
    "random": lambda a: equation(initial=ts.GaussianField(ts.spectra.White(a), mean=[a])),
    "formulas": lambda a: formulas(a, drift="a*u - b*u^3", diffusion="cos(a*u)", initial="b*x"),
    "formula walls": lambda a: formulas(a, boundary={"left": {"value": "a*t"}, "right": "neumann"}),
    "formula noise": lambda a: formulas(a, noise={"spectrum": "matern", "length_scale": "b"}),
    "coupled": lambda a: formulas(a, fields=["u", "v"], linear={"u": "a*v", "v": "lap(u)"}),
    "complex": lambda a: formulas(a, complex=True, linear="i*a*lap", initial="a + i*x"),
    "Robin": lambda a: equation(basis=ts.Segment(left=ts.Robin(a, 1.0, a)), initial=0.5),
    "Robin formulas": lambda a: formulas(
        a, boundary={"robin": ["a", 1, "b"]}, linear="a*lap", initial={"random": "white"}
    ),
    "Robin wave": lambda a: formulas(
        a, boundary={"robin": ["a", 1, 1]}, fields=["u", "v"], linear={"u": "v", "v": "b*lap(u)"}
    ),
    "square": lambda a: formulas(a, boundary=["periodic", "neumann"], drift="a*u", diffusion="b"),
}


def final_states(run):
    integrator = Integrator(run, advise=False)
    return collect(integrator, np.arange(len(run.paths)))[:, -1]


@pytest.mark.few_steps
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_subset_takes_its_values_and_gradients_along(name):
    values = torch.linspace(0.6, 1, 5, dtype=torch.float64, requires_grad=True)
    problem = PROBLEMS[name](values[:, None])
    assert row_count(problem) == 5
    run = Settings.check(problem, EULER, paths=range(10, 20, 2), **SIZES)

    def alone(row):
        paths = range(10 + 2 * row, 11 + 2 * row)
        solution = ts.solve(PROBLEMS[name](values[row]), EULER, paths=paths, **SIZES)
        return solution._split().coefficients[0, -1].flatten()

    def with_gradient(states):
        return states, torch.autograd.grad(states.sin().sum(), values, retain_graph=True)[0]

    apart = {row: alone(row) for row in (1, 4)}
    # Two rows are as many as the fields or the axes, and three as many as the modes.
    for rows in ([4], [1, 4], [4, 1, 4]):
        expected = torch.stack([apart[row] for row in rows])
        found = final_states(run.subset(rows))
        torch.testing.assert_close(
            with_gradient(found), with_gradient(expected), rtol=0, atol=1e-12
        )


def growth(rates):
    """Its one coefficient at t = 1 is exp(rate)."""
    return ts.equation(parameters={"a": rates}, linear="a", initial={"coefficients": [1.0]})


def rates_of(run):
    return final_states(run)[:, 0].log().round().long().tolist()


def test_which_row_a_path_has():
    rates = torch.arange(4.0)[:, None]
    run = Settings.check(growth(rates), EULER, paths=range(7, 11), **SIZES)
    assert rates_of(run) == [0, 1, 2, 3]
    assert run.subset(slice(1, None, 2)).paths == range(8, 12, 2)
    assert rates_of(run.subset([3, 0, 2]).subset(slice(1, 3))) == [0, 2]
    assert rates_of(run.with_paths(range(9, 14))) == [2, 3, 0, 1, 2]
    assert rates_of(run.with_paths(range(2), rows=[3, 3])) == [3, 3]
    assert run.extreme_rows() == [3, 0]
    assert not run.subset([2]).has_rows


def test_keys_tell_rows_apart():
    run = Settings.check(growth([[0.0], [1.0], [2.0]]), EULER, paths=3, **SIZES)
    runs = [run.with_paths(range(2), rows) for rows in ([0, 1], [1, 0], [0, 2])]
    assert len({key_of(each).text for each in runs}) == 3
    assert key_of(run.subset(slice(2))).text == key_of(runs[0]).text


def test_a_restricted_problem_follows_its_learned_parameter():
    rates = torch.nn.Parameter(torch.arange(4.0, dtype=torch.float64)[:, None])
    problem = growth(rates)
    part = Settings.check(problem, EULER, paths=row_count(problem), **SIZES).subset([3, 1, 3])
    solution = ts.solve(part.problem, EULER, paths=3, **SIZES)
    solution.coefficients[:, -1, 0].sum().backward()
    np.testing.assert_allclose(rates.grad[:, 0], [0, np.e, 0, 2 * np.e**3])
    assert row_count(problem) == 4


def test_stop_start_and_initial_follow_the_rows():
    problem = ts.equation(parameters={"a": [[0.1], [9.0], [0.2]]}, linear="1", initial="sin(pi*x)")
    stopped = Settings.check(problem, EULER, paths=3, stop="u > a", **SIZES).subset([1, 2])
    assert final_states(stopped)[:, -2].tolist() == [-1, 0]

    own = ts.Coefficients(torch.tensor([[1.0], [2.0], [3.0]]))
    unused = ts.Coefficients(torch.ones(7, 1))
    still = ts.equation(linear="0", initial=unused)
    run = Settings.check(still, EULER, paths=3, initial=own, **SIZES)
    assert run.has_rows
    assert not run.step_has_rows
    assert final_states(run.subset([2, 0]))[:, 0].tolist() == [3, 1]


def test_a_function_that_holds_rows_is_not_taken_apart():
    column = torch.ones(3, 1)
    problem = equation(drift=ts.PointwiseDrift(lambda u: column * u))
    assert row_count(problem) == 1
    run = Settings.check(problem, EULER, paths=3, **SIZES).as_one_batch()
    assert run.subset(slice(None)).paths == range(3)
    with pytest.raises(ts.InputError, match="as a parameter of ts.equation"):
        run.subset([2, 1, 0])


@pytest.mark.parametrize("earlier", [1, 5])
def test_paths_go_on_under_walls_of_their_own(earlier):
    def heated(value, t_final):
        keys = {"boundary": {"value": "a"}, "noise": "white", "t_final": t_final}
        return ts.equation(parameters={"a": value}, **keys)

    start = ts.solve(heated(1.0, 0.1), EULER, paths=earlier, **SIZES)
    found = ts.solve(heated([[2.0], [3.0], [4.0]], 0.2), EULER, paths=3, start=start, **SIZES)
    alone = ts.solve(heated(4.0, 0.2), EULER, paths=range(2, 3), start=start, **SIZES)
    torch.testing.assert_close(found.values()[2:], alone.values())
