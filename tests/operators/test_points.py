"""`delta` and `at`, against sums of sines and closed forms."""

import math
import pickle
import re

import numpy as np
import pytest
import torch

import torchspde as ts

# Single long steps show what a term adds.
pytestmark = pytest.mark.filterwarnings("ignore:A wall or a delta .* is too stiff for steps=1")
ROOT = math.sqrt(2)
FEW_STEPS = pytest.mark.filterwarnings("ignore:.* misses the covariances")


def gain(modes=6, paths=1, **keys):
    """What one Euler step of length 1 adds to the coefficients, with no linear part."""
    problem = ts.equation(**{"boundary": "neumann", "linear": 0} | keys)
    y = ts.solve(problem, ts.ExponentialEuler(), modes=modes, steps=1, paths=paths).coefficients
    return (y[:, -1] - y[:, 0]).squeeze(0)


def cosines(a, modes=6):
    return np.r_[1, ROOT * np.cos(np.pi * np.arange(1, modes) * a)]


def slopes_of_cosines(a, modes=6):
    k = np.pi * np.arange(modes)
    return -ROOT * k * np.sin(k * a)


def close(got, right, tolerance=1e-10):
    np.testing.assert_allclose(got, right, rtol=0, atol=tolerance)


@pytest.mark.parametrize("a", [0.3, torch.tensor(0.3, dtype=torch.float64)])
@pytest.mark.parametrize(
    ("drift", "right"),
    [
        ("3*delta(x - a)", 3 * cosines(0.3)),
        ("delta(2*(a - x))/4", cosines(0.3) / 8),
        ("(1 + x)*u^2*delta(x - a)", 1.3 * math.cos(0.3 * math.pi) ** 2 * cosines(0.3)),
        ("delta(x) - delta(x - 1) + 0*delta(x - a)", cosines(0) - cosines(1)),
        ("dx(delta(x - a))", -slopes_of_cosines(0.3)),
        ("x*dx(delta(x - a))", -0.3 * slopes_of_cosines(0.3) - cosines(0.3)),
        ("where(t < 5, delta(x - a), 2)", cosines(0.3)),
        ("at(u_x, a)", -math.pi * math.sin(0.3 * math.pi) * np.eye(6)[0]),
        ("delta(x - at(u, a))", cosines(math.cos(0.3 * math.pi))),
        ("dx(at(x, a)*x) + integral(u^2)*delta(x)", 0.3 * np.eye(6)[0] + cosines(0) / 2),
    ],
)
def test_a_delta_adds_the_modes_at_its_point(drift, right, a):
    close(gain(drift=drift, initial="cos(pi*x)", parameters={"a": a}), right)


@pytest.mark.parametrize("a", [0.3, torch.tensor(0.3, dtype=torch.float64)])
@pytest.mark.few_steps
def test_points_lines_and_planes(a):
    square = {"length": [1, 1], "parameters": {"a": a}, "initial": "cos(pi*x)*cos(pi*y)"}
    wave = np.eye(6)[1] / ROOT
    at_a = math.cos(0.3 * math.pi)
    close(gain(drift="delta(x - a)*delta(y - 1)", **square), np.outer(cosines(0.3), cosines(1)))
    close(gain(drift="u*delta(y - a)", **square), at_a * np.outer(wave, cosines(0.3)))
    close(gain(drift="at(u, a, y)", **square), at_a * np.outer(np.eye(6)[0], wave))
    curvature = -(math.pi**2) * at_a * np.outer(np.eye(6)[0], wave)
    close(gain(drift="lap(at(u, a, y))", **square), curvature)
    cube = gain(3, drift="y*delta(x, y - a, z - 0.5)", length=[1, 1, 1], parameters={"a": a})
    close(cube, 0.3 * np.einsum("i,j,k->ijk", cosines(0, 3), cosines(0.3, 3), cosines(0.5, 3)))


def test_each_path_may_have_its_own_point():
    a = [0.0, 0.41, 1.0]
    parameters = {"a": torch.tensor(a, dtype=torch.float64)[:, None]}
    got = gain(30, 3, drift="x*delta(x - a)", parameters=parameters)
    close(got, [each * cosines(each, 30) for each in a])


def test_complex_fields():
    got = gain(drift="i*u*delta(x - 0.3) + at(u, 0)", initial="1 + 2*i", complex=True)
    close(got, (1j - 2) * cosines(0.3) + (1 + 2j) * np.eye(6)[0])


@pytest.mark.parametrize("modes", [16, 32, 64])
def test_a_point_source_lets_in_its_whole_mass(modes):
    problem = ts.equation(boundary="neumann", drift="delta(x - 0.5)")
    solution = ts.solve(problem, modes=modes, steps=10)
    close(solution.values(np.linspace(0.0005, 0.9995, 1000))[0, -1].mean(), 1)


def test_a_source_that_circles():
    problem = ts.equation(boundary="periodic", linear="0.1*lap", drift="delta(x - 1.7*t)")
    y = ts.solve(problem, modes=5, steps=200).coefficients[0, -1].numpy()
    k = 2 * np.pi * np.array([1, 2])
    right = ROOT * (np.exp(1.7j * k) - np.exp(-0.1 * k**2)) / (0.1 * k**2 + 1.7j * k)
    close(y[1::2] + 1j * y[2::2], right, 1e-7)


def test_a_source_that_leaves_adds_no_more():
    problem = ts.equation(boundary="neumann", drift="delta(x - 2*t)")
    close(ts.solve(problem, modes=4, steps=100).coefficients[0, -1, 0], 0.5, 0.002)


def test_a_thermostat_reads_the_walls_data():
    # The steady state is x + s·x(1 − x)/2, and its source is s = 1 − u(½).
    problem = ts.equation(boundary_values=[0, 1], drift="1 - at(u, 0.5)", t_final=4)
    close(ts.solve(problem, modes=32, steps=40).values([0.5])[0, -1], 0.5 + 0.5 / 9, 1e-5)


def test_at_in_functionals_and_stop():
    problem = ts.equation(boundary="neumann", length=2, linear=0, drift=1, initial="cos(pi*x)")
    solution = ts.solve(problem, modes=4, steps=100, stop="at(u, 1) > -0.505")
    close(solution.stop_times, [0.5])
    result = ts.simulate(problem, modes=4, steps=2, paths=2, functionals={"end": "at(u, 2)^2"})
    close(result.functionals["end"].mean[-1], 4)


def test_a_repeated_solve_sees_a_point_that_has_moved():
    a = torch.tensor(0.3, dtype=torch.float64)
    problem = ts.equation(boundary="neumann", linear=0, drift="delta(x - a)", parameters={"a": a})
    for position in (0.3, 0.3, 0.9):
        a.fill_(position)
        close(ts.solve(problem, modes=30, steps=1).coefficients[0, -1], cosines(position, 30))


def test_on_a_sphere():
    keys = {"drift": "delta(lon - 1)*delta(lat - 0.5)*u", "initial": "z", "linear": 0}
    problem = ts.equation(domain={"sphere": 2}, **keys)
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=4, steps=1)
    close(solution.coefficients[0, -1, 0, 0] * math.sqrt(16 * math.pi), 2 * math.sin(0.5))


def test_on_a_mesh():
    pytest.importorskip("skfem")
    keys = {"domain": ts.Mesh.disc(refine=4), "t_final": 3, "drift": "delta(x - a)*delta(y)"}
    for a in (0.0, torch.tensor(0.0, dtype=torch.float64)):
        solution = ts.solve(ts.equation(**keys, parameters={"a": a}), modes=30, steps=3)
        close(solution.values([0.5], [0.0])[0, -1], math.log(2) / (2 * math.pi), 0.01)


@pytest.mark.parametrize("position", ["0.3", "0.3 + 0*t"])
def test_noise_at_a_point(position):
    noise = {"eigenvalues": [4.0, 1.0, 9.0]}
    keys = {"boundary": "neumann", "linear": 0, "noise": noise}
    options = {"modes": 6, "steps": 1, "paths": 2, "seed": 3}

    def end(diffusion):
        problem = ts.equation(diffusion=diffusion, **keys)
        return ts.solve(problem, **options).coefficients[:, -1].numpy()

    W = end(1)
    at_point = np.outer(W @ cosines(0.3), cosines(0.3))
    close(end(f"x*delta(x - ({position}))"), 0.3 * at_point)
    close(end(f"2*dW - delta(x - ({position}))*dW"), 2 * W - at_point)


@FEW_STEPS
def test_the_gradient_of_a_position():
    def end(a):
        problem = ts.equation(
            boundary={"left": {"value": 1}, "right": "neumann"},
            drift="u*delta(x - a) - at(u^2, 1 - a*t)",
            diffusion="0.1*delta(x - a/2)",
            noise="scalar",
            parameters={"a": a},
            t_final=0.1,
        )
        return ts.solve(problem, modes=5, steps=3, seed=1).coefficients[0, -1]

    a = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(end, (a,), fast_mode=True)


@pytest.mark.parametrize(("length", "point", "paths"), [(1, "", 9), ([1, 1], ", y", 1)])
@FEW_STEPS
def test_points_fuse(length, point, paths):
    problem = ts.equation(
        length=length,
        boundary="neumann",
        drift=f"u^2*delta(x - 0.2 - t/2) - at(u, 0.7{point})",
        diffusion="0.1*delta(x - 0.5)",
        noise="scalar",
        initial=0.3,
    )
    problem = pickle.loads(pickle.dumps(problem))
    options = {"modes": 8, "steps": 8, "paths": paths, "seed": 1}
    fused = ts.solve(problem, compile=True, **options)
    assert fused.compiled
    close(fused.coefficients, ts.solve(problem, compile=False, **options).coefficients)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": "delta(x - 2)"}, "x = 2, outside the domain"),
        ({"drift": "at(u, a)", "parameters": {"a": torch.tensor(-1.0)}}, "x = -1, outside"),
        ({"drift": "delta(x^2 - 0.25)"}, "one coordinate less a position"),
        ({"drift": "delta(x - y)", "length": [1, 1]}, "one coordinate less a position"),
        ({"drift": "delta(u)"}, "a coordinate less a position"),
        ({"drift": "sin(delta(x))"}, "only be added, multiplied and differentiated"),
        ({"drift": "delta(x)*delta(x - 1)"}, "no product"),
        ({"initial": "delta(x - 0.5)"}, "goes in the drift or the diffusion"),
        ({"drift": "at(u, 1 - x)"}, "changes from point to point"),
        ({"drift": "at(u, 0.5)", "length": [1, 1]}, "at(u, 0.5, 0.5)"),
        ({"diffusion": "at(dW, 0.5)", "noise": "scalar"}, "delta(x - 0.5)*dW"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ts.InputError, match=re.escape(message)):
        ts.solve(ts.equation(**keys), modes=4, steps=1)
