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


def test_shorter_steps_after_a_spin_up_keep_the_stationary_variance(tmp_path):
    def problem(t_final):
        noise = {"spectrum": "white", "correlation_time": 0.1}
        return ts.equation(boundary="periodic", linear="-5*u", noise=noise, t_final=t_final)

    ts.solve(problem(2), modes=41, dt=0.5, paths=500).save(tmp_path / "spun.npz")
    options = {"modes": 41, "dt": 0.02, "start": ts.load(tmp_path / "spun.npz")}
    ends = final(problem(2.1), **options)
    assert ends.square().mean().item() == pytest.approx(1 / 15, rel=0.03)
    run = ts.Run(problem(2.1), **options)
    run.advance(2.04)
    torch.testing.assert_close(run.advance(2.1).coefficients[:, -1], ends)


def noisy_wall(law, **keys):
    noise = {"spectrum": "scalar", **law}
    return ts.equation(boundary={"left": {"value": "dW"}}, diffusion=0, noise=noise, **keys)


def test_a_coloured_forcing_may_be_the_value_at_a_wall():
    solution = ts.solve(noisy_wall({"correlation_time": 0.2}), modes=16, steps=64, paths=3000)
    # The sine mode k is driven by 2k·f, and two of them have the covariance below.
    k = torch.pi * torch.arange(1, 500).double()
    weights = 2 * k * (k / 4).sin()
    with_forcing = 1 / (2 + 0.4 * k**2)
    covariances = (with_forcing[:, None] + with_forcing) / (k[:, None] ** 2 + k**2)
    true = (weights @ covariances @ weights).item()
    assert solution.values([0.25])[:, -1].var().item() == pytest.approx(true, rel=0.06)


@pytest.mark.parametrize("law", [{"correlation_time": 0}, {"hurst": 0.7}])
def test_a_noise_without_values_is_refused_at_a_wall(law):
    with pytest.raises(ts.InputError, match="Give the noise a correlation_time"):
        noisy_wall(law)


def test_a_coloured_wall_that_sets_the_speed_of_a_flow_is_refused():
    with pytest.raises(ts.InputError, match="field f of its own"):
        noisy_wall({"correlation_time": 0.2}, drift="-u*dx(u)")


def test_only_a_noise_that_enters_a_product_can_be_too_rough():
    def ends(diffusion):
        noise = {name: {"spectrum": "scalar", "hurst": H} for name, H in (("u", 0.2), ("v", 0.7))}
        keys = {"boundary": "neumann", "fields": ["u", "v"], "initial": {"v": 1}}
        problem = ts.equation(**keys, noise=noise, diffusion=diffusion)
        return final(problem, modes=1, steps=32, paths=4)

    motions = ends({"u": 1, "v": 1})
    product = ends({"u": 1, "v": "v"})
    torch.testing.assert_close(product[:, 0], motions[:, 0])
    torch.testing.assert_close(product[:, 1], (motions[:, 1] - 1).exp(), rtol=1e-4, atol=0)
    for diffusion in ({"u": "v", "v": 1}, {"u": 1, "v": "u"}, {"u": 1, "v": "dx(u)*dW"}):
        with pytest.raises(ts.InputError, match="too rough"):
            ends(diffusion)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"spectrum": "white", "tau": 1}, "amplitude, correlation_time, hurst"),
        ({"spectrum": "scalar", "tau": 1}, "spectrum, correlation_time, hurst"),
        ({"eigenvalues": "j^-2", "tau": 1}, "may go with correlation_time, hurst"),
        ({"spectrum": "white", "correlation_time": "1/k^2"}, "reads k, but it is one number"),
        ({"spectrum": "white", "correlation_time": "1+t"}, "reads t, but it is one number"),
    ],
)
def test_a_mistaken_memory_is_told_what_to_write(noise, message):
    with pytest.raises(ts.InputError, match=message):
        ts.equation(noise=noise)
