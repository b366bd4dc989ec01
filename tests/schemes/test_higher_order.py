"""Every scheme's declared order, and the schemes that go past the paper's."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from helpers import equation, final

import torchspde as ts
from torchspde._accuracy.time_order import expected_order
from torchspde._app.config.objects import chosen_scheme, make_scheme
from torchspde._runs.settings import Settings

CONVOLVED = ts.ExponentialEuler(exact_convolution=True)
NEW = [ts.DFM(), ts.WagnerPlaten(), ts.Strang(), ts.ETDRK4()]
ADDITIVE = {"diffusion": ts.AdditiveDiffusion(0.5)}
DRIFT = ts.PointwiseDrift(lambda t, x, u: torch.cos(3 * t + 2 * u) - u)
TIMED = {
    "drift": DRIFT,
    "diffusion": ts.PointwiseDiffusion(lambda t, x, u: 0.5 * torch.cos(u + 3 * t) + x * t / 2),
    "initial": lambda x: torch.sin(math.pi * x),
}
PROBLEMS = {
    "timed": equation(**TIMED),
    # Stratonovich, with values on the walls, and a drift that is not local.
    "advected": equation(
        basis=ts.Dirichlet(left=0.5, right=-0.3),
        drift=[DRIFT, ts.PointwiseDrift(lambda u: 0.1 * u**2, outer="dx")],
        diffusion=TIMED["diffusion"],
        calculus="stratonovich",
    ),
    "additive": equation(**TIMED | ADDITIVE),
    "silent": equation(**TIMED | {"diffusion": None, "noise": None}),
    "wave": ts.equation(
        fields=["u", "v"],
        linear={"u": "v", "v": "0.1*lap(u)"},
        drift={"u": 0, "v": "-sin(u)"},
        diffusion={"u": 0, "v": "cos(2*u)"},
        noise={"eigenvalues": "j^-4"},
        initial={"u": "sin(pi*x)", "v": 0},
    ),
    "moving wall": ts.equation(boundary={"value": "x*sin(3*t)"}, linear="0.02*lap", drift="-u^3"),
    "three modes": equation(
        drift=ts.AffineDrift(1.0, -1.0),
        diffusion=ts.GeneralDiffusion(lambda y: 0.5 * (1 - torch.eye(3)) * y[:, None].sin()),
        noise=ts.QWiener([1.0, 1.0, 1.0]),
        initial=ts.Coefficients([1.0, 1.0, 1.0]),
    ),
    "two fields": equation(
        fields=2,
        drift=ts.PointwiseDrift(lambda u: (-0.2 * u[1], 0.2 * u[0])),
        diffusion=ts.PointwiseDiffusion(lambda u: (0.5 * u[1].sin(), 0.5 * u[0].cos())),
        initial=0.5,
    ),
}
# The problem, the scheme, and the order that it falls to where the noise does not commute.
CASES = [
    *(("timed", scheme, None) for scheme in [ts.CDFM(), ts.DFMM(), ts.RKS(), ts.Milstein(), *NEW]),
    *(("timed", scheme, None) for scheme in [ts.ExponentialEuler(), ts.LinearImplicitEuler()]),
    *(("advected", scheme, None) for scheme in NEW[1:3]),
    *(("additive", scheme, None) for scheme in [NEW[1], NEW[3], CONVOLVED]),
    ("wave", ts.WagnerPlaten(), None),
    ("moving wall", ts.ETDRK4(), None),
    *(("silent", scheme, None) for scheme in NEW[1:]),
    *((name, ts.DFM(), None) for name in ("three modes", "two fields")),
    *((name, ts.CDFM(), 0.5) for name in ("three modes", "two fields")),
]


@pytest.mark.filterwarnings("ignore:The noise does not commute")
def test_every_scheme_shows_its_declared_order():
    """All of a problem's schemes meet one reference, so they must also share their limit."""
    truths, wrong = {}, []
    for name, scheme, dropped in CASES:
        problem, areas = PROBLEMS[name], name in ("three modes", "two fields")
        order, finest = dropped or scheme.order_on(problem), 1024
        options = {"modes": 2 if name == "two fields" else 3, "quadrature": "collocation"}
        options |= {"paths": 1 if name == "silent" else 64, "noise_steps": finest, "compile": True}
        if name not in truths:
            best = ts.DFM() if areas else ts.ETDRK4() if name == "silent" else ts.WagnerPlaten()
            truths[name] = final(problem, best, steps=finest, **options)
        # Terms of order 1 hide those of order ½ at first.
        steps = [256, 512, 1024] if order == 0.5 else [16, 32, 64, 128]
        gaps = [final(problem, scheme, steps=count, **options) - truths[name] for count in steps]
        errors = [gap.square().sum().sqrt().item() for gap in gaps]
        fitted = -np.polyfit(np.log(steps), np.log(errors), 1)[0]
        if not abs(fitted - order) <= 0.15:
            wrong.append(f"{scheme} on {name}: {fitted:.2f}, not {order}")
    assert not wrong


def test_wagner_platen_follows_a_known_path_at_order_three_halves():
    """X = tanh(W + 0.3) needs every term of the scheme, and those in Z must cancel."""
    problem = equation(
        basis=ts.Neumann(),
        drift=ts.PointwiseDrift(lambda u: -u * (1 - u**2)),
        diffusion=ts.PointwiseDiffusion(lambda u: 1 - u**2),
        noise=ts.ScalarWiener(),
        initial=math.tanh(0.3),
    )
    exact = (ts.BrownianPath(0).increments(paths=400, noise_modes=1, steps=1)[:, 0] + 0.3).tanh()
    coarse, fine = (
        (
            final(problem, ts.WagnerPlaten(), modes=1, steps=m, paths=400, compile=True) - exact
        ).norm()
        for m in (64, 4096)
    )
    assert math.log(coarse / fine) / math.log(64) == pytest.approx(1.5, abs=0.1)


def test_etdrk4_and_the_second_order_schemes_solve_the_logistic_equation():
    problem = ts.equation(boundary="neumann", linear="lap - 1", drift="3*u - u^2", initial=0.1)
    exact = 2 / (1 + 19 * math.exp(-2))
    for scheme, error in zip(NEW[1:], (2e-3, 2e-3, 1e-6), strict=True):
        assert final(problem, scheme, steps=32, paths=1)[0, 0] == pytest.approx(exact, abs=error)


@pytest.mark.parametrize("scheme", [ts.Strang(), ts.DFM()], ids=repr)
def test_under_galerkin_the_limit_is_the_projected_ito_equation(scheme):
    """With two modes, a correction that is projected once too often or too seldom would show."""
    problem = equation(diffusion=ts.PointwiseDiffusion(lambda u: (3 * u).cos()), t_final=0.25)
    options = {"modes": 2, "noise_modes": 4, "paths": 256, "compile": True}
    gaps = final(problem, scheme, steps=256, **options)
    gaps = gaps - final(problem, ts.ExponentialEuler(), steps=4096, **options)
    assert gaps.mean(0).abs().max() < 4 * gaps.std(0).max() / 16 < 0.01


@pytest.mark.parametrize("scheme", [CONVOLVED, ts.ETDRK4(exact_convolution=True)], ids=repr)
def test_the_exact_convolution_solves_the_heat_equation_in_any_steps(scheme):
    white = ts.equation(boundary="dirichlet", linear="lap", noise="white", t_final=0.1)
    options = {"modes": 12, "paths": 4000, "noise_steps": 8}
    coarse = final(white, scheme, steps=1, **options)
    torch.testing.assert_close(coarse, final(white, scheme, steps=8, **options))
    rates = (math.pi * torch.arange(1.0, 13, dtype=torch.float64)) ** 2
    variances = -(-0.2 * rates).expm1() / (2 * rates)
    torch.testing.assert_close(coarse.square().mean(0), variances, rtol=0.09, atol=0)


@pytest.mark.parametrize("scheme", [*NEW, ts.ETDRK4(exact_convolution=True)], ids=repr)
@pytest.mark.few_steps
def test_gradients_match_differences_in_every_engine(scheme):
    def loss(values, **options):
        diffusivity, variance = values
        noise = ts.QWiener(variance * torch.tensor([1.0, 0.3], dtype=torch.float64))
        changes = ADDITIVE if "convolution" in scheme.needs_integrals else {}
        problem = equation(linear=ts.Laplacian(diffusivity), noise=noise, drift=DRIFT, **changes)
        return final(problem, scheme, modes=3, steps=4, **options).square().sum()

    point = torch.tensor([0.2, 0.5], dtype=torch.float64, requires_grad=True)
    for noise_steps in (None, 8)[: 1 + bool(scheme.needs_integrals)]:
        with torch.no_grad():
            shifts = 1e-6 * torch.eye(2, dtype=torch.float64)
            ups, downs = (
                torch.stack([loss(point + s * shift, noise_steps=noise_steps) for shift in shifts])
                for s in (1, -1)
            )
        for compile in (False, True):
            value = loss(point, compile=compile, noise_steps=noise_steps)
            torch.testing.assert_close(value, (ups + downs).mean() / 2)
            torch.testing.assert_close(torch.autograd.grad(value, point)[0], (ups - downs) / 2e-6)


def test_each_scheme_has_a_config():
    names = ["dfm", "wagner_platen", "strang", "etdrk4", "exact_convolution"]
    assert [repr(make_scheme(name)) for name in names] == list(map(repr, [*NEW, CONVOLVED]))


def test_only_new_kinds_of_equation_default_to_new_schemes():
    plain = ts.ExponentialEuler(exact_variance=True)
    expected = {"timed": ts.DFMM(), "two fields": ts.DFMM(), "three modes": ts.CDFM()}
    expected |= {"additive": plain, "silent": plain, "wave": ts.Strang()}
    expected |= {"moving wall": ts.ETDRK4(exact_variance=True)}
    for name, scheme in expected.items():
        assert repr(chosen_scheme(None, PROBLEMS[name])) == repr(scheme)


def test_theory_expects_no_order_where_it_does_not_apply():
    run = Settings.check(PROBLEMS["wave"], ts.Strang(), modes=4, steps=16)
    assert math.isnan(expected_order(run, [16, 32]))
    with pytest.raises(ts.InputError, match="does not cover.*estimate_rates"):
        ts.theory.rates(run.problem, run.scheme)


def test_etdrk4_can_keep_the_variance_of_stiff_modes():
    white = ts.equation(boundary="dirichlet", linear="lap", noise="white")
    found = final(white, ts.ETDRK4(exact_variance=True), steps=2, paths=4000).square().mean(0)
    np.testing.assert_allclose(found, 0.5 / (math.pi * np.arange(1, 7)) ** 2, rtol=0.09)


@pytest.mark.parametrize(
    ("terms", "modes", "energy"),
    [
        ({"boundary": "periodic", "linear": "-u_xxx"}, 9, 9.0),
        ({"complex": True, "linear": "i*lap"}, 6, 6.0),
        (
            {"fields": ["u", "v"], "linear": {"u": "9*v", "v": "-9*u"}, "diffusion": {"v": 1}},
            3,
            3.0,
        ),
    ],
)
def test_wagner_platen_keeps_the_variance_of_modes_that_turn_fast(terms, modes, energy):
    """A keeps the norm, so its mean square grows by 1 for each noise mode."""
    problem = ts.equation(noise="white", **terms)
    solution = ts.solve(problem, ts.WagnerPlaten(), modes=modes, steps=2, paths=2000, compile=False)
    found = solution.coefficients[:, -1].abs().square().sum().item() / 2000
    assert found == pytest.approx(energy, rel=0.05)


def test_conserved_and_transport_noise_default_to_euler_where_strang_gains_nothing():
    def chosen(diffusion, noise="white", **more):
        problem = ts.equation(boundary="periodic", diffusion=diffusion, noise=noise, **more)
        return repr(chosen_scheme(None, problem))

    assert chosen("dx(sqrt(u)*dW)") == chosen("dx(u)*dW") == "ExponentialEuler()"
    assert chosen("dx(u)*dW", "scalar") == chosen("dx(u)*dW", calculus="stratonovich") == "Strang()"
    assert chosen("dx(dW)") == "ExponentialEuler(exact_variance=True)"


def test_a_step_must_take_the_integrals_that_it_asks_for():
    class Forgetful(ts.DFMM):
        needs_integrals = ("time_integrals",)

    class Unasked(ts.WagnerPlaten):
        needs_integrals = ()

    for scheme in Forgetful(), Unasked():
        with pytest.raises(ts.InputError, match="one argument after dW for each name"):
            final(PROBLEMS["timed"], scheme)


def test_a_watched_run_passes_the_integrals_on():
    for scheme in ts.WagnerPlaten(), CONVOLVED:
        plain = final(PROBLEMS["additive"], scheme)
        torch.testing.assert_close(final(PROBLEMS["additive"], scheme, on_failure="mask"), plain)


def test_a_study_couples_its_levels_and_expects_the_new_orders():
    sizes = {"modes": 3, "steps": [16, 32, 64], "paths": 64, "quadrature": "collocation"}
    for name, scheme in ("timed", ts.WagnerPlaten()), ("three modes", ts.DFM()):
        (order,) = ts.convergence_study(PROBLEMS[name], scheme, **sizes).orders
        assert order.expected == scheme.order
        assert order.fitted == pytest.approx(scheme.order, abs=0.2)


def test_a_study_says_when_projection_holds_the_order_back():
    problem = ts.problems.reaction_diffusion()
    run = Settings.check(problem, ts.WagnerPlaten(), modes=4, steps=256, paths=64)
    with pytest.warns(ts.SPDEWarning, match="quadrature='collocation'"):
        assert expected_order(run, [256, 1024, 4096]) == 0.5


def test_the_estimate_of_the_step_error_follows_order_three_halves():
    problem, scheme = PROBLEMS["timed"], ts.WagnerPlaten()
    options = {"modes": 3, "quadrature": "collocation", "paths": 64, "compile": True}
    coarse, fine = (
        final(problem, scheme, steps=m, noise_steps=1024, **options) for m in (64, 1024)
    )
    found = ts.estimate_errors(problem, scheme, modes=3, steps=64, quadrature="collocation")
    assert found.steps == pytest.approx(
        (coarse - fine).square().sum(1).mean().sqrt().item(), rel=0.3
    )


def test_the_cost_and_the_effective_order_count_the_series():
    problem = ts.problems.noncommuting_operator()
    solution = ts.solve(problem, ts.DFM(), modes=4, noise_modes=3, steps=100, compile=False)
    # Five terms of two normals, an increment, two more for each mode, and one for each pair.
    assert solution.evaluations == (400, 2400, 0, 100 * (3 * (10 + 3) + 3))
    # The error is N⁻² with K = N^(4/15). DFM takes N² steps of NK + K√M, and Euler N⁴ of NK.
    assert ts.theory.effective_order(problem, ts.DFM()) == 2 / (2 + 1 + Fraction(4, 15))
    assert ts.theory.effective_order(problem, ts.CDFM()) == 2 / (4 + 1 + Fraction(4, 15))
    # With few modes, the series is all that grows.
    rates = ts.theory.Rates(Fraction(10**6), None, Fraction(1))
    assert ts.theory.effective_order(problem, ts.DFM(), rates) == Fraction(2, 3)
    plan = ts.plan(problem, ts.DFM(), budget=1e5)
    assert (
        0.98e5 < ts.solve(problem, ts.DFM(), **plan.sizes, compile=False).cost == plan.cost <= 1e5
    )


def test_the_noncommuting_operator_is_its_formula_and_the_warning_names_dfm():
    problem, y = ts.problems.noncommuting_operator(p=2), torch.tensor([[2.0, 3.0]])
    mu = problem.diffusion.mu(y, torch.tensor([[1.0], [2.0]]), torch.tensor([1.0, 2.0, 3.0]))
    torch.testing.assert_close(mu, torch.tensor([[[2 / 2, 3 / 17, 0], [2 / 5, 3 / 20, 0]]]))
    with pytest.warns(ts.SPDEWarning, match="does not commute.* DFM "):
        final(problem, ts.CDFM())
    # DFM would give up the invariants that Strang keeps.
    with pytest.warns(ts.SPDEWarning, match="does not commute.* keep it for statistics"):
        final(problem, ts.Strang())
    final(problem, ts.DFM())


@pytest.mark.parametrize(
    ("scheme", "changes", "message"),
    [
        (CONVOLVED, {}, "needs an additive"),
        (CONVOLVED, {"diffusion": ts.AdditiveDiffusion(lambda x: x)}, "drives several"),
        (CONVOLVED, {"diffusion": ts.AdditiveDiffusion(lambda t, x: t + 0 * x)}, "without t"),
        (ts.WagnerPlaten(), {"diffusion": ts.SeparableDiffusion(lambda i, j: i / j)}, "pointwise"),
    ],
)
def test_a_scheme_refuses_what_it_cannot_solve(scheme, changes, message):
    with pytest.raises(ts.InputError, match=message):
        final(equation(**changes), scheme)
