"""The pointwise schemes on shared and complex noise, against exact solutions."""

import math

import pytest
import torch

import torchspde as ts

POINTWISE = [ts.DFMM(), ts.RKS()]
PATHS = 200
RHO = 0.6
STILL = {"boundary": "periodic", "linear": 0, "t_final": 0.5}
PAIR = {"fields": ["u", "v"], "initial": {"u": 1, "v": 2}, "noise": "scalar"}
SHARED = {"u": "u*dW", "v": "-0.5*v*dW_u"}
COMPLEX = {"complex": True, "initial": 1, "noise": {"spectrum": "scalar", "complex": True}}
CORRELATED = PAIR | {
    "diffusion": {"u": "u*dW - 0.5*u*dW_v", "v": "0.5*v*dW"},
    "correlation": [[1, RHO], [RHO, 1]],
}


def shared(first, second):
    return (first - 0.25).exp(), 2 * (-0.5 * first - 0.0625).exp()


def turned(first, second):
    return first.cos() - 2 * first.sin(), first.sin() + 2 * first.cos()


def complex_exponential(first, second):
    z = (torch.complex(first, second) / 2**0.5).exp()
    return z.real, z.imag


def correlated(ito):
    def exact(first, second):
        other = RHO * first + math.sqrt(1 - RHO**2) * second
        u = first - 0.5 * other - ito * 0.25 * (1.25 - RHO)
        return u.exp(), 2 * (0.5 * other - ito * 0.0625).exp()

    return exact


ROTATION = {"diffusion": {"u": "-v*dW", "v": "u*dW_u"}, "calculus": "stratonovich"}
ONE_NOISE_EACH = {
    "shared": (PAIR | {"diffusion": SHARED}, shared),
    "turned": (PAIR | ROTATION, turned),
}
SEVERAL_NOISES = {
    "complex": (COMPLEX | {"diffusion": "u"}, complex_exponential),
    "complex stratonovich": (
        COMPLEX | {"diffusion": "u", "calculus": "stratonovich"},
        complex_exponential,
    ),
    "correlated": (CORRELATED, correlated(ito=1)),
    "correlated stratonovich": (CORRELATED | {"calculus": "stratonovich"}, correlated(ito=0)),
}


def at_the_end(problem, scheme, **options):
    """The coefficients, with a complex field as its two parts."""
    y = ts.solve(problem, scheme, **options).coefficients[:, -1]
    return torch.stack([y.real, y.imag], 1) if y.is_complex() else y


def order(scheme, keys, exact):
    """From 16 to 128 steps, on the same paths."""
    problem = ts.equation(**STILL, **keys)
    sizes = {"paths": PATHS, "noise_modes": 1, "steps": 8, "t_final": 0.5, "fields": 2}
    beta = ts.BrownianPath().increments(**sizes).sum(1)[..., 0]
    true = torch.stack(exact(*beta.T), 1)
    coarse, fine = (
        (at_the_end(problem, scheme, modes=1, steps=steps, paths=PATHS)[..., 0] - true).abs().mean()
        for steps in (16, 128)
    )
    return math.log(coarse / fine, 8)


@pytest.mark.parametrize("name", ONE_NOISE_EACH | SEVERAL_NOISES)
@pytest.mark.parametrize("scheme", POINTWISE, ids=repr)
def test_order_one_where_the_noise_commutes(scheme, name):
    assert order(scheme, *(ONE_NOISE_EACH | SEVERAL_NOISES)[name]) == pytest.approx(1, abs=0.15)


def test_the_same_measure_gives_euler_one_half():
    measured = order(ts.ExponentialEuler(), *SEVERAL_NOISES["complex"])
    assert measured == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("name", ONE_NOISE_EACH)
def test_wagner_platen_keeps_its_order_with_one_noise_for_each_field(name):
    assert order(ts.WagnerPlaten(), *ONE_NOISE_EACH[name]) == pytest.approx(1.5, abs=0.15)


def test_wagner_platen_says_why_it_takes_no_complex_noise():
    problem = ts.equation(diffusion="u", **COMPLEX)
    with pytest.raises(ts.InputError, match=r"one noise for each field.*Use DFMM"):
        ts.solve(problem, ts.WagnerPlaten(), modes=2, steps=2)


@pytest.mark.parametrize("scheme", [*POINTWISE, ts.WagnerPlaten()], ids=repr)
def test_additive_shared_noise_is_added_up(scheme):
    keys = PAIR | {"diffusion": {"u": "2*dW", "v": "dW - 3*dW_u"}, "noise": "white", "initial": 0}
    sizes = {"paths": 3, "noise_modes": 5, "steps": 4}
    first, second = ts.BrownianPath().increments(t_final=0.5, fields=2, **sizes).sum(1).unbind(1)
    found = at_the_end(ts.equation(**STILL, **keys), scheme, modes=5, **sizes)
    torch.testing.assert_close(found, torch.stack([2 * first, second - 3 * first], 1))


@pytest.mark.parametrize("scheme", POINTWISE, ids=repr)
def test_order_one_at_each_point_of_a_spatial_complex_noise(scheme):
    """Under collocation, dz = z dW is solved at each point by exp(W)."""
    keys = STILL | COMPLEX | {"noise": {"eigenvalues": [0.4, 0.3, 0.1], "complex": True}}
    options = {"modes": 5, "paths": 50, "quadrature": "collocation", "compile": False}
    noise = ts.solve(ts.equation(**keys | {"initial": 0}), scheme, steps=8, **options)
    true = noise.values()[:, -1].exp()
    problem = ts.equation(diffusion="u", **keys)
    coarse, fine = (
        (ts.solve(problem, scheme, steps=steps, **options).values()[:, -1] - true).abs().mean()
        for steps in (16, 128)
    )
    assert math.log(coarse / fine, 8) == pytest.approx(1, abs=0.15)


@pytest.mark.walls_without_derivative
@pytest.mark.filterwarnings("ignore:The noise does not commute")
@pytest.mark.parametrize("scheme", POINTWISE, ids=repr)
@pytest.mark.parametrize(
    "keys",
    [
        CORRELATED | {"noise": {"u": "white", "v": {"eigenvalues": "1/j"}}},
        PAIR | {"diffusion": {"u": "x*v*dW + u*dW_v", "v": "u*dW_u"}, "noise": "white"},
        COMPLEX | {"diffusion": "u + x*conj(u)", "noise": {"spectrum": "white", "complex": True}},
    ],
)
def test_a_step_of_an_ito_equation_keeps_the_mean(scheme, keys):
    """The step is quadratic in the increments, so points with their variance give its mean."""
    modes, h = 4, 0.1
    points = torch.eye(2 * modes, dtype=torch.float64) * math.sqrt(2 * modes * h)
    increments = torch.cat([points, -points]).reshape(4 * modes, 1, 2, modes)
    problem = ts.equation(linear=0, t_final=h, **keys)
    y = ts.solve(problem, scheme, modes=modes, steps=1, increments=increments).coefficients
    assert (y[:, -1] - y[:, 0]).abs().mean() > 0.05
    torch.testing.assert_close(y[:, -1].mean(0), y[0, 0])


@pytest.mark.parametrize("scheme", POINTWISE, ids=repr)
def test_the_mean_under_shared_spatial_noise_in_stratonovichs_sense(scheme):
    """With du = σu∘dW, the mean is exp(σ²vt/2), where v = Σ ηⱼ ẽⱼ² = 0.8 at every point."""
    keys = PAIR | {"noise": {"eigenvalues": [0.4, 0.2, 0.2]}, "calculus": "stratonovich"}
    problem = ts.equation(diffusion=SHARED, **STILL, **keys)
    means = at_the_end(problem, scheme, modes=7, steps=16, paths=1000)[..., 0]
    true = torch.tensor([math.exp(0.2), 2 * math.exp(0.05)])
    assert ((means.mean(0) - true).abs() < 3 * means.std(0) / 1000**0.5).all()


@pytest.mark.parametrize("scheme", POINTWISE, ids=repr)
def test_noise_that_does_not_commute_is_still_told_of(scheme):
    with pytest.warns(ts.SPDEWarning, match="does not commute"):
        ts.solve(ts.equation(diffusion="conj(u)", **COMPLEX), scheme, modes=2, steps=2)


@pytest.mark.parametrize("scheme", POINTWISE, ids=repr)
def test_a_step_on_complex_noise_is_fused(scheme):
    keys = {"diffusion": "u^2/4", "noise": {"spectrum": "white", "complex": True}}
    problem = ts.equation(**STILL, **COMPLEX | keys)
    fused, eager = (
        ts.solve(problem, scheme, modes=4, steps=4, paths=8, compile=flag) for flag in (True, False)
    )
    assert fused.compiled
    torch.testing.assert_close(fused.coefficients, eager.coefficients)


def test_a_python_function_that_reduces_along_x_is_left_to_cdfm():
    diffusion = ts.DifferentialDiffusion(lambda u: u.mean(-1, keepdim=True))
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), None, diffusion, ts.QWiener([0, 1]), 1.0)
    with pytest.warns(ts.SPDEWarning) as caught:
        mass = at_the_end(problem, ts.DFMM(), modes=3, steps=4)[0, 0]
    assert "CDFM runs in its place" in str(caught[0].message)
    assert mass == pytest.approx(1, abs=1e-12)


class TamedNoise(ts.Stepper):
    needs_pointwise = True

    def step(self, state, dW):
        b = self.B(state.t, self.B.argument(state))
        return self.propagate(state.y + self.B.project(b * dW / (1 + self.h * b.abs())))


class RewrittenDFMM(ts.DFMM):
    step = TamedNoise.step


class RenamedDFMM(ts.DFMM):
    pass


@pytest.mark.parametrize("scheme", [TamedNoise(), RewrittenDFMM()], ids=repr)
@pytest.mark.parametrize("keys", [PAIR | {"diffusion": SHARED}, COMPLEX | {"diffusion": "u"}])
def test_a_users_step_that_writes_b_times_dw_is_refused_a_sum_of_terms(scheme, keys):
    with pytest.raises(ts.InputError, match=r"sum of terms and not b \* dW"):
        ts.solve(ts.equation(**keys), scheme, modes=2, steps=2)


def test_a_subclass_that_keeps_the_step_takes_a_sum_of_terms():
    assert order(RenamedDFMM(), *ONE_NOISE_EACH["shared"]) == pytest.approx(1, abs=0.15)


def test_a_users_step_gets_the_values_of_a_proportional_formula():
    typed = ts.equation(diffusion="0.5*u", noise="scalar", initial="9*x*(1 - x)", t_final=0.1)
    parts = ts.PointwiseDiffusion(lambda u: 0.5 * u), ts.ScalarWiener(), lambda x: 9 * x * (1 - x)
    by_hand = ts.SPDE(ts.Dirichlet(), ts.Laplacian(), None, *parts, t_final=0.1)
    found, true = (at_the_end(each, TamedNoise(), modes=4, steps=2) for each in (typed, by_hand))
    torch.testing.assert_close(found, true)


@pytest.mark.parametrize("sign", [1, -1])
def test_wagner_platen_follows_the_sign_of_a_correlation(sign):
    # With du = dβ and dv = u d(±β), v is ±(β² − t)/2, which a scheme of order 1 gives exactly.
    keys = {"fields": ["u", "v"], "boundary": "neumann", "linear": 0, "noise": "scalar"}
    problem = ts.equation(**keys, diffusion={"u": 1, "v": "u"}, correlation=[[1, sign], [sign, 1]])
    solution = ts.solve(problem, ts.WagnerPlaten(), modes=1, steps=2, paths=4, compile=False)
    u, v = solution.coefficients[:, -1, :, 0].T
    assert torch.allclose(v, sign * (u**2 - 1) / 2, atol=1e-7)
