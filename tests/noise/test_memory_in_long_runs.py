"""What adds up over the steps of a run whose noise has a memory, and where such runs begin."""

import pytest
import torch

import torchspde as ts


def final(problem, scheme=None, **options):
    return ts.solve(problem, scheme, **options).coefficients[:, -1]


def squared_norm(problem, scheme=None, **sizes):
    return final(problem, scheme, paths=20, **sizes).abs().square().sum(-1).mean().item()


def oscillator(**law):
    keys = {"boundary": "neumann", "complex": True, "calculus": "stratonovich", "t_final": 100}
    return ts.equation(**keys, diffusion="i*u", initial=1, noise={"spectrum": "scalar", **law})


def transport(initial, **law):
    keys = {"boundary": "periodic", "linear": 0, "calculus": "stratonovich", "initial": initial}
    return ts.equation(**keys, diffusion="0.3*dx(u)*dW", noise={"spectrum": "scalar", **law})


def test_a_noise_with_memory_keeps_the_norm():
    assert squared_norm(oscillator(hurst=0.3), modes=1, dt=0.1) == pytest.approx(1, abs=0.005)
    coloured = oscillator(correlation_time=1)
    assert squared_norm(coloured, ts.WongZakai(), modes=1, dt=1) == pytest.approx(1, abs=0.005)
    shifted = transport("sin(4*pi*x)", hurst=0.3)
    assert squared_norm(shifted, modes=5, steps=64) == pytest.approx(0.5, abs=0.015)


def test_a_norm_that_long_steps_lose_is_warned_of():
    # Each of 1000 steps takes 15h³/72 off it, which makes 19%.
    with pytest.warns(ts.SPDEWarning, match="squared norm.* about (18|19)%"):
        assert squared_norm(oscillator(), modes=1, dt=0.1) == pytest.approx(0.82, abs=0.03)
    with pytest.warns(ts.SPDEWarning, match="squared norm"):
        squared_norm(oscillator(correlation_time=1), modes=1, dt=4)


def test_the_loss_of_a_faint_fast_mode_is_not_warned_of():
    problem = transport("1 + 0.1*sin(4*pi*x)")
    assert squared_norm(problem, modes=5, steps=32) == pytest.approx(1, abs=0.006)


def test_the_variance_that_rough_areas_would_add_is_warned_of():
    def problem(hurst, factor="u"):
        noise = {"spectrum": "scalar", "hurst": hurst}
        diffusion = {"u": "dW", "v": f"{factor}*dW"}
        return ts.equation(boundary="neumann", fields=["u", "v"], diffusion=diffusion, noise=noise)

    sizes = {"modes": 1, "steps": 64, "paths": 1000}
    with pytest.warns(ts.SPDEWarning, match=r"about (2[5-9]|3[0-3])% of a field's variance"):
        ends = final(problem(0.3), **sizes)
    # The true variance is ¼ + H·B(2H + 1, 2H) + (1 − 2H)/(4(4H − 1)).
    assert 1 - ends[:, 1].var().item() / 1.112 == pytest.approx(0.29, abs=0.08)
    final(problem(0.45), **sizes)
    final(problem(0.3, "cos(v)"), **sizes)


@pytest.mark.parametrize("diffusion", ["1", "cos(u)"])
def test_the_gradient_by_a_correlation_time_of_0_is_the_one_sided_one(diffusion):
    def energy(tau):
        noise = {"eigenvalues": "j^-2", "correlation_time": "a"}
        problem = ts.equation(noise=noise, diffusion=diffusion, parameters={"a": tau})
        return final(problem, modes=3, steps=25, paths=4).square().sum()

    tau = torch.zeros((), dtype=torch.float64, requires_grad=True)
    at_0 = energy(tau)
    difference = (energy(tau.detach() + 1e-8) - at_0).item() / 1e-8
    assert torch.autograd.grad(at_0, tau)[0].item() == pytest.approx(difference, rel=1e-4)
