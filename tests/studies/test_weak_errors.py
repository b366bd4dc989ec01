"""Weak errors in studies, against closed forms."""

import math

import numpy as np
import pytest
from helpers import command, rows
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchspde as ts
from torchspde._studies import fitting

EULER, STEPS = ts.ExponentialEuler(), [4, 8, 16]


def energy(solution):
    return solution.coefficients[:, -1].square().sum(-1)


def geometric():
    """du = −u dt + u dβ/2 from 1, whose mean square under Euler is ((1 − h)² + h/4)^M."""
    return ts.SPDE(
        ts.Neumann(),
        ts.Laplacian(),
        ts.AffineDrift(0.0, -1.0),
        ts.ProportionalDiffusion(0.5),
        ts.ScalarWiener(),
        1.0,
        exact=lambda t, beta, i: (i == 1) * (0.5 * beta[:, :1] - 1.125 * t).exp(),
    )


def study(functional, **options):
    options = {"modes": 1, "steps": STEPS, "paths": 200, "compile": False} | options
    return ts.convergence_study(geometric(), EULER, functional=functional, **options)


@pytest.mark.parametrize(("functional", "reference"), [(energy, "exact"), ("u^2", "fine")])
def test_errors_and_order_match_the_closed_form(functional, reference):
    found = study(functional, reference=reference, paths=4000)
    limit = math.exp(-1.75) if reference == "exact" else ((255 / 256) ** 2 + 1 / 1024) ** 256
    true = np.array([((1 - 1 / m) ** 2 + 0.25 / m) ** m - limit for m in STEPS])
    for row, error in zip(found.weak_errors, true, strict=True):
        assert abs(row.error - error) < 1.5 * row.margin < abs(error) / 2
    (order,), slope = found.weak_orders, -np.polyfit(np.log(STEPS), np.log(-true), 1)[0]
    assert order.low < slope < order.high < order.low + 0.5
    assert "weak error" in repr(found) and "Weak orders" in found._repr_html_()


def test_the_intervals_cover_skewed_errors():
    draws, sizes = np.random.default_rng(0), np.array([4, 8, 16])
    errors_covered, orders_covered = [], []
    for _ in range(400):
        changes = draws.chisquare(1, 100) / sizes[:, None] + draws.normal(0, 0.03, (3, 100))
        errors_covered += list(abs(changes.mean(1) - 1 / sizes) < fitting.mean_margins(changes))
        order, margin, _ = fitting.fit_weak_order(sizes, changes)
        orders_covered.append(abs(order - 1) < margin)
    assert 0.93 < np.mean(errors_covered) < 0.995 and 0.92 < np.mean(orders_covered) < 0.99


def test_errors_that_noise_hides_or_that_change_sign_give_no_order():
    noise = np.random.default_rng(0).normal(size=(3, 1000))
    for changes in (noise, 1e-3 * noise + np.array([[1.0], [-0.5], [-0.25]])):
        order, _, used = fitting.fit_weak_order(np.array([4, 8, 16]), changes)
        assert math.isnan(order) and not used.any()


def test_the_reference_is_fine_enough_for_weak_order_one():
    sizes = {"modes": [1, 2], "steps": [64, 128], "paths": 2, "reference": "fine"}
    assert study(energy, **sizes).reference.endswith("M=2048")
    assert study(None, **sizes).reference.endswith("M=256")


def test_functionals_that_mislead_are_named():
    with pytest.raises(ts.InputError, match="mixes paths"):
        study(lambda s: energy(s) / energy(s).sum())
    with pytest.warns(ts.SPDEWarning, match="fewer than 10 paths"):
        study(lambda s: energy(s) > 0.7)
    with pytest.warns(ts.SPDEWarning, match="not finite"):
        assert math.isnan(study("log(u - 0.3)").weak_orders[0].fitted)


@pytest.mark.filterwarnings("ignore:The reference is too coarse")
@pytest.mark.parametrize(("rate", "steps"), [(-1, [32, 64]), (1, [4, 16])])
def test_errors_that_are_the_references_own_are_doubted(rate, steps):
    """Heun's (1 + ah + a²h²/2)^M is soon nearer to eᵃ than the reference's (1 + ah)^M."""
    problem = ts.equation(
        boundary="neumann", drift=f"{rate}*u", diffusion="0.01*u", noise="scalar", initial=1
    )
    options = {"modes": 1, "steps": steps, "paths": 16, "compile": False, "functional": "u"}
    reference = ts.Reference(ts.DFMM(), steps=128)
    with pytest.warns(ts.SPDEWarning, match="the reference's own error"):
        ts.convergence_study(problem, ts.Strang(), reference=reference, **options)


def test_a_folder_gains_and_loses_a_functional(tmp_path, capsys):
    arguments = ["problem=reaction_diffusion", "scheme=dfmm", "modes=2", "steps=[4,8]"]
    arguments += ["compile=false", f"output_dir={tmp_path}"]
    plain = ts.convergence_study(
        ts.problems.reaction_diffusion(),
        ts.DFMM(),
        modes=2,
        steps=[4, 8],
        compile=False,
        output_dir=tmp_path,
    )
    command(*arguments, "task.functional=u^2")
    found = ts.load(tmp_path)
    assert found.results == plain.results and found.functional == "u^2"
    assert "Weak orders" in capsys.readouterr().out
    errors = [float(row["error"]) for row in rows(tmp_path / "weak_errors.csv")]
    assert errors == [row.error for row in found.weak_errors] and len(errors) == 2
    events = EventAccumulator(str(tmp_path / "tensorboard" / "DFMM")).Reload()
    assert [event.value for event in events.Scalars("weak_by_level/error")] == pytest.approx(errors)
    assert (tmp_path / "figures" / "weak_error_vs_steps.png").exists()
    assert list(found.figure("steps", weak=True).axes[0].lines[0].get_ydata()) == list(
        map(abs, errors)
    )
    plain.save(tmp_path)
    assert ts.load(tmp_path).weak_errors == []


@pytest.mark.unaudited
def test_further_integrals_are_shared_and_drawn_anew_when_a_study_grows(tmp_path):
    problem, scheme = ts.problems.reaction_diffusion(), ts.WagnerPlaten()
    sizes = {"modes": 2, "paths": 4, "quadrature": "collocation", "compile": False}
    for steps in ([4], [4, 8]):
        grown = ts.convergence_study(problem, scheme, steps=steps, output_dir=tmp_path, **sizes)
    fine, coarse = (
        ts.solve(problem, scheme, steps=steps, noise_steps=128, **sizes).coefficients[:, -1]
        for steps in (128, 4)
    )
    assert grown.results[0].error == pytest.approx((fine - coarse).norm().item() / 2)


def test_no_order_is_expected_outside_the_theory(tmp_path):
    problem = ts.equation(
        boundary="periodic", linear="0.1*lap(u) - dx(u)", noise={"eigenvalues": [1, 1, 1]}
    )
    found = ts.convergence_study(
        problem, EULER, modes=3, steps=[4, 8], paths=4, compile=False, output_dir=tmp_path
    )
    assert math.isnan(found.orders[0].expected) and "does not cover" in repr(found)
    assert ts.load(tmp_path).outside_theory == found.outside_theory


def test_a_scheme_of_higher_order_in_the_drift_gets_a_reference_that_is_too():
    problem = ts.equation(
        boundary="neumann", drift="u", diffusion="0.01*u", noise="scalar", initial=1
    )
    options = {"modes": 1, "steps": [4, 8], "paths": 16, "compile": False, "functional": "u"}
    for row in ts.convergence_study(problem, ts.Strang(), **options).weak_errors:
        h = 1 / row.steps
        assert row.error == pytest.approx((1 + h + h**2 / 2) ** row.steps - math.e, rel=0.03)
