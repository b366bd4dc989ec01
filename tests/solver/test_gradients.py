import runpy
from pathlib import Path

import pytest
import torch
from helpers import EULERS, SCHEMES, equation, final
from torch import nn

import torchspde as ts
from torchspde._core.compile_time import compile_stats

SCRIPTS = Path(__file__).parents[2] / "scripts"


def leaves(*values):
    return [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]


def learnable(nu, rate, sigma, eta, start):
    """A has a zero eigenvalue, and so has Q. `rate` enters twice, once through `derived`."""
    derived = rate * nu
    return equation(
        basis=ts.Neumann(),
        linear=ts.Laplacian(nu, power=rate, shift=nu - 0.125),
        drift=ts.PointwiseDrift(lambda t, x, u: derived * t - rate * u**3),
        diffusion=ts.PointwiseDiffusion(lambda u: sigma * torch.cos(u)),
        noise=ts.QWiener(lambda j: eta * (j != 2) / j**2),
        initial=ts.Coefficients(start),
    )


def inputs():
    return leaves(0.125, 0.8, 0.6, 0.7, [0.3, -0.2, 0.1])


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.few_steps
def test_gradcheck(scheme, quadrature):
    options = {"modes": 3, "steps": 3, "paths": 2, "quadrature": quadrature}
    assert torch.autograd.gradcheck(lambda *p: final(learnable(*p), scheme, **options), inputs())


@pytest.mark.parametrize(
    "scheme", [ts.CDFM(), ts.Milstein(), ts.Milstein(derivative="tensor"), *EULERS], ids=str
)
@pytest.mark.few_steps
def test_gradcheck_with_a_general_diffusion(scheme):
    def run(weight, eta):
        diffusion = ts.GeneralDiffusion(
            lambda y, i, j: torch.sin(weight * y + 1)[..., None] / (i + j)
        )
        return final(
            equation(diffusion=diffusion, noise=ts.QWiener(eta)),
            scheme,
            modes=3,
            steps=3,
            recompute=True,
        )

    assert torch.autograd.gradcheck(run, leaves(0.7, [1.0, 0.3]))


def test_gradcheck_of_spectra_increments_and_exact_variance():
    def run(scale, smoothness, sigma, increments):
        noise = ts.QWiener(ts.spectra.Matern(scale, smoothness))
        problem = equation(
            basis=ts.Periodic(),
            linear=ts.Laplacian(scale),
            diffusion=ts.AdditiveDiffusion(sigma),
            noise=noise,
        )
        scheme = ts.ExponentialEuler(exact_variance=True, tamed=True)
        return final(
            problem, scheme, modes=3, steps=2, paths=1, increments=increments, recompute=True
        )

    assert torch.autograd.gradcheck(
        run, leaves(0.2, 1.5, 0.5, [[[0.1, 0.2, -0.3], [0.3, 0.1, 0.2]]])
    )


def gradients(scheme, **options):
    parameters = inputs()
    options = {"modes": 3, "steps": 24, "paths": 2, "save_every": 2, "compile": False} | options
    solution = ts.solve(learnable(*parameters), scheme, quadrature="collocation", **options)
    assert solution.compiled == options["compile"]
    return torch.autograd.grad(solution.coefficients.square().sum(), parameters)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_recomputed_gradients_equal_plain_ones(scheme):
    expected = gradients(scheme, recompute=False)
    torch.testing.assert_close(gradients(scheme, recompute=True), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("scheme", "recompute"), [(ts.DFMM(), True), (ts.Milstein(), False)], ids=str
)
def test_compiled_gradients_equal_plain_ones(scheme, recompute):
    compiled = gradients(scheme, recompute=recompute, compile=True)
    torch.testing.assert_close(compiled, gradients(scheme, recompute=False), rtol=1e-10, atol=1e-12)


def test_stored_states_grow_as_the_root_of_the_steps():
    def stored(steps):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t.numel()) or t, lambda t: t
        ):
            final(learnable(*inputs()), EULERS[1], modes=3, steps=steps, paths=50)
        return sum(saved)

    assert stored(4096) <= 4 * stored(256) < 150 * 256


@pytest.mark.few_steps
def test_a_layer_trains_without_recompiling_or_stale_factors():
    def model():
        problem = equation(
            linear=ts.Laplacian(nn.Parameter(torch.tensor(0.1))),
            drift=ts.GeneralDrift(nn.Linear(4, 4)),
        )
        return nn.ModuleList([ts.Solver(problem, EULERS[1], modes=4, steps=2, paths=3)])

    trained, counts = model(), []
    optimizer, start = (
        torch.optim.SGD(trained.parameters(), 0.01),
        ts.Coefficients(torch.ones(3, 4)),
    )
    assert len(optimizer.param_groups[0]["params"]) == 3
    for _ in range(3):
        copy = model()
        copy.load_state_dict(trained.state_dict())
        result = trained[0](start, compile=True).coefficients
        torch.testing.assert_close(result, copy[0](start, compile=False).coefficients)
        result.square().sum().backward()
        optimizer.step()
        counts.append(compile_stats.compilations)
    assert counts[0] == counts[-1]
    assert trained[0].problem.linear.diffusivity.item() > 0.11


def test_parameters_are_recovered_within_five_percent():
    recovered = runpy.run_path(str(SCRIPTS / "recover_parameters.py"))["recover"]()
    assert recovered == pytest.approx((0.05, 0.2), rel=0.05)


def test_a_network_learns_the_drift():
    assert runpy.run_path(str(SCRIPTS / "learn_drift.py"))["learn"](80) < 0.05


@pytest.mark.parametrize("steps", [128, 256])
def test_a_tensor_that_is_first_used_late_gets_its_gradient(steps):
    controls = torch.ones(4, dtype=torch.float64, requires_grad=True)
    c = controls.unbind()
    problem = ts.SPDE(
        ts.Neumann(), ts.Laplacian(), ts.PointwiseDrift(lambda t, u: c[int(4 * t)] - u)
    )
    end = final(problem, EULERS[0], modes=1, steps=steps, paths=1).sum()
    expected = torch.exp(torch.arange(5.0) / 4 - 1).diff().double()
    torch.testing.assert_close(torch.autograd.grad(end, controls)[0], expected, rtol=5e-3, atol=0)
