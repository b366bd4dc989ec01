"""`ts.Run`: advancing in pieces, and changing the state or the problem between them."""

import copy
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchspde as ts

STORED = Path(__file__).parents[1] / "stored" / "run-1.npz"
SIZES = {"modes": 6, "dt": 0.05, "paths": 3, "seed": 4, "compile": False}
COLOURED = {"spectrum": "white", "correlation_time": 0.3}


def noisy(**changes):
    keys = {"linear": "0.1*lap", "drift": "u - u^3", "diffusion": "0.3", "noise": "white"}
    return ts.equation(**{**keys, "initial": "sin(pi*x)", **changes})


def brownian(**changes):
    return ts.equation(boundary="neumann", noise="scalar", **changes)


def same(first, second):
    assert_close(first, second, rtol=1e-11, atol=1e-12, equal_nan=True)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"compile": True, "paths": 11}),
        ({}, {"compile": True, "paths": 1, "modes": 16}),
        ({"diffusion": "0.2*u"}, {"quadrature": "collocation", "scheme": ts.DFMM()}),
        ({"boundary": {"left": {"value": "sin(3*t)"}, "right": {"value": 0}}}, {}),
        ({"complex": True, "drift": "i*abs(u)^2*u", "boundary": "periodic"}, {"modes": 5}),
        ({}, {"stop": "u > 1.1"}),
        ({"drift": "g*u", "parameters": {"g": {"random": "white", "modes": 5}}}, {}),
        ({"noise": COLOURED}, {"stop": "u > 1.1"}),
        ({"jumps": {"rate": 5, "size": "normal/4"}}, {}),
        ({}, {"scheme": ts.WagnerPlaten(), "noise_steps": 40}),
    ],
)
def test_pieces_equal_one_solve_and_go_on_as_start_does(changes, options):
    options = SIZES | options
    run = ts.Run(noisy(**changes), **options)
    for t in (0.15, 0.15, 0.6):
        run.advance(t)
    whole = ts.solve(noisy(**changes), **options)
    same(run.advance(1).values()[:, -1], whole.values()[:, -1])
    options.pop("noise_steps", None)
    later = ts.solve(noisy(t_final=1.5, **changes), start=whole, **options)
    run.advance(1.2)
    end = run.advance(1.5)
    same(end.values()[:, -1], later.values()[:, -1])
    same(end.stop_times, later.stop_times)
    assert run.t == 1.5


def test_restarts_from_edited_states_draw_fresh_noise():
    run = ts.Run(brownian(), modes=1, steps=4, paths=2000, compile=False)
    for t in range(1, 11):
        run.coefficients = run.advance(t).coefficients[:, -1]
    assert run.coefficients.var().item() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("dt", [0.3, 7.0, 1e-13])
def test_a_step_need_not_divide_the_time_and_pauses_never_matter(dt):
    at_once, in_pieces = (ts.Run(brownian(drift="1"), modes=1, dt=dt, paths=500) for _ in range(2))
    for step in (1, 3, 4, 5, 69, 80):
        in_pieces.advance(step * dt)
    solution = at_once.advance(80 * dt)
    same(in_pieces.coefficients / dt**0.5, at_once.coefficients / dt**0.5)
    assert solution.times.tolist() == pytest.approx([0, 80 * dt], rel=1e-14)
    standard = (at_once.coefficients - 80 * dt) / math.sqrt(80 * dt)
    assert abs(standard.mean()) < 0.15
    assert standard.var().item() == pytest.approx(1, rel=0.2)


def test_saved_frames():
    run = ts.Run(noisy(), save_every=3, **SIZES)
    whole = ts.solve(noisy(), save_every=3, **SIZES)
    first = copy.copy(run).advance(1)
    assert torch.equal(first.times, whole.times)
    assert first.evaluations == whole.evaluations
    same(first.coefficients, whole.coefficients)
    run.advance(0.8)
    assert run.advance(1.25).times.tolist() == [0.8, 0.9, 1.05, 1.2, 1.25]
    run = ts.Run(noisy(), save_at=[0, 0.2, 1, 1.1], **SIZES)
    assert run.advance(0.1).times.tolist() == [0, 0.1]
    assert run.advance(1.5).times.tolist() == [0.2, 1, 1.1, 1.5]


def test_a_start_may_lie_at_the_problems_end():
    first = ts.solve(noisy(), **SIZES)
    later = ts.solve(noisy(t_final=2), start=first, **SIZES)
    same(ts.Run(noisy(), start=first, **SIZES).advance(2).coefficients, later.coefficients)


def test_edits_in_place_take_effect_and_reach_no_solution():
    run = ts.Run(ts.equation(diffusion=0, boundary="neumann", initial=1), **SIZES)
    earlier = [run.advance(0.1), run.solution]
    run.coefficients += 1
    run.coefficients[0] = 0
    assert run.advance(0.2).coefficients[:, -1, 0].tolist() == pytest.approx([0, 2, 2])
    for solution in earlier:
        same(solution.values(), torch.ones_like(solution.values()))
    given = earlier[0].coefficients[:, -1]
    run.coefficients = given
    run.coefficients.zero_()
    assert given[0, 0] == pytest.approx(1)
    with pytest.raises(AttributeError):
        run.values = 0


@pytest.mark.parametrize(
    ("changes", "points"),
    [
        ({"boundary": {"left": {"value": "1 + t"}, "right": {"flux": 2}}}, [[0.2, 0.7]]),
        ({"complex": True, "boundary": "periodic", "initial": "exp(2*pi*i*x)"}, [[0.2, 0.7]]),
        ({"fields": ["u", "v"], "boundary": ["neumann", "dirichlet"]}, [[0.2, 0.7], [0.4]]),
        ({"domain": {"sphere": 1}}, [[0.2, 2.0], [0.4, -1.0]]),
    ],
)
def test_values_are_set_as_they_are_read(changes, points):
    problem = ts.equation(linear="0.1*lap", noise="white", **changes)
    run, other = (ts.Run(problem, **SIZES | {"seed": seed}) for seed in (0, 1))
    run.advance(0.1)
    other.advance(0.1)
    before = run.coefficients.clone()
    run.set_values(run.values())
    run.set_values(run.values(*points), *points)
    assert torch.equal(run.coefficients, before)
    run.set_values(other.values(*points), *points)
    same(run.values(*points), other.values(*points))
    run.set_values(other.values())
    same(run.coefficients, other.coefficients)


def test_values_that_the_modes_can_hardly_meet_are_warned_of():
    run = ts.Run(noisy(), **SIZES)
    with pytest.warns(ts.SPDEWarning, match="between the points"):
        run.set_values([0.0, 1.0], [0.5, 0.50001])


def test_resampled_paths_keep_their_own_noise():
    run = ts.Run(brownian(), **SIZES)
    free = ts.solve(brownian(), save_every=10, **SIZES).coefficients
    run.advance(0.5)
    run.resample(torch.tensor([2, 2, 0]))
    run.advance(1)
    same(run.coefficients, free[[2, 2, 0], 1] + free[:, 2] - free[:, 1])


def test_a_coloured_noises_memory_is_resampled_and_saved_but_not_set():
    problem = ts.equation(boundary="neumann", noise=COLOURED | {"correlation_time": 1e6})
    run = ts.Run(problem, **SIZES | {"modes": 1})
    forcing = run.advance(0.5).coefficients[:, -1] / 0.5
    run.resample([2, 0, 0])
    run.coefficients = 0
    run = pickle.loads(pickle.dumps(run))
    assert_close(run.advance(1.5).coefficients[:, -1], forcing[[2, 0, 0]], rtol=0, atol=5e-6)
    assert forcing.abs().min() > 5e-5


def test_fractional_noise_goes_on_in_any_pieces_but_is_not_resampled():
    problem = noisy(noise={"spectrum": "white", "hurst": 0.75})
    run = ts.Run(problem, **SIZES | {"modes": 2})
    at_once = copy.copy(run).advance(1.5)
    run.advance(0.4)
    whole = ts.solve(problem, **SIZES | {"modes": 2})
    same(run.advance(1).coefficients[:, -1], whole.coefficients[:, -1])
    run.advance(1.2)
    same(copy.deepcopy(run).advance(1.5).coefficients[:, -1], at_once.coefficients[:, -1])
    with pytest.raises(ts.InputError, match="cannot be resampled"):
        run.resample([0, 0, 0])


def test_resampled_paths_keep_their_own_parameters_and_media():
    rates = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)
    run = ts.Run(brownian(diffusion=0, drift="g", parameters={"g": rates}), **SIZES)
    run.advance(1)
    run.resample([2, 2, 2])
    assert run.advance(2).coefficients[:, -1, 0].tolist() == pytest.approx([4, 5, 6])
    run = ts.Run(brownian(drift="g", parameters={"g": {"random": "white", "modes": 5}}), **SIZES)
    with pytest.warns(ts.SPDEWarning, match="other media"):
        run.resample([0, 0, 0])


def test_stopped_and_failed_paths_are_copied_and_revived():
    run = ts.Run(brownian(diffusion=0, drift="1"), stop="u > 0.52", **SIZES)
    run.set_values(torch.tensor([[0.0], [0.3], [-5.0]]))
    assert run.advance(0.4).stop_times.tolist() == pytest.approx([math.inf, 0.25, math.inf])
    run.resample([1, 1, 2])
    run.coefficients[0] = 0
    assert run.advance(1.5).stop_times.tolist() == pytest.approx([0.95, 0.25, math.inf])

    run = ts.Run(brownian(diffusion=0, drift="sqrt(u)"), on_failure="mask", **SIZES | {"modes": 1})
    run.coefficients = [[1.0], [-1.0], [-1.0]]
    assert run.advance(0.1).failed.tolist() == [False, True, True]
    run.resample([0, 0, 2])
    assert run.advance(0.2).failed.tolist() == [False, False, True]
    run.coefficients[2] = run.coefficients[0]
    assert run.advance(1.2).coefficients[:, -1, 0].tolist() == pytest.approx([1.6**2] * 3)


def test_a_pause_keeps_the_tail_of_a_bounded_front():
    keys = {"boundary": "neumann", "domain": [0, 40], "linear": "0.01*lap", "bounds": [0, 1]}
    problem = ts.equation(drift="40*u*(1 - u)", diffusion=0, initial="x < 2", t_final=2, **keys)
    sizes = {"modes": 40, "dt": 0.01, "compile": False}
    run = ts.Run(problem, **sizes)
    for t in (0.1, 0.2, 0.3):
        run.advance(t)
        run.set_values(run.values())
        run.resample([0])
    run = copy.deepcopy(run)
    same(run.advance(2).values()[:, -1], ts.solve(problem, **sizes).values()[:, -1])


def test_a_state_outside_the_bounds_is_refused():
    walls = {"left": {"value": "1 - t"}, "right": {"value": 0}}
    run = ts.Run(noisy(boundary=walls, diffusion="sqrt(u)/9", bounds=[0, None]), **SIZES)
    run.advance(0.5)
    run.set_values(2.0, [0.4])
    same(run.values([0.4]), torch.full((3, 1), 2.0, dtype=torch.float64))
    run.set_values(0.0)
    assert not run.values().any()
    with pytest.raises(ts.InputError, match="outside the bounds"):
        run.set_values(-0.1)
    run.resample([0, 0, 1])
    copy.copy(run).advance(0.6)
    run.coefficients[0, 0] -= 1
    for use in (run.values, lambda: run.advance(0.6)):
        with pytest.raises(ts.InputError, match="outside the bounds"):
            use()


def test_a_changed_tensor_steers_the_run():
    source = torch.zeros((), dtype=torch.float64)
    problem = brownian(diffusion=0, drift="g", parameters={"g": source})
    run = ts.Run(problem, **SIZES | {"compile": True})
    for t, rate in ((0.5, 2), (1, -1), (1.5, 4)):
        source.fill_(rate)
        run.advance(t)
    assert run.coefficients[:, 0].tolist() == pytest.approx([2.5] * 3)


def test_a_changed_wall_does_not_move_the_inside():
    wall = torch.zeros((), dtype=torch.float64)
    problem = ts.equation(boundary={"value": "g"}, diffusion=0, parameters={"g": wall})
    run = ts.Run(problem, modes=32, dt=0.01)
    run.advance(0.05)
    wall.fill_(1)
    run.advance(0.15)
    odd = np.arange(1, 20, 2) * np.pi
    middle = 1 - (4 / odd * np.sin(odd / 2) * np.exp(-0.1 * odd**2)).sum()
    assert run.values([0.5]).item() == pytest.approx(middle, abs=1e-4)


@pytest.mark.parametrize("compile", [False, True])
def test_gradients_pass_through_advancing_setting_and_resampling(compile):
    def end(rate, push):
        problem = noisy(drift="g*u - u^3", parameters={"g": rate}, t_final=0.2)
        run = ts.Run(problem, **SIZES | {"modes": 3, "compile": compile})
        run.advance(0.1)
        run.coefficients += push
        run.resample([1, 1, 0])
        run.set_values(run.values([0.3]) * push, [0.3])
        return run.advance(0.3).coefficients[:, -1]

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.7, 0.2)]
    assert torch.autograd.gradcheck(end, inputs, fast_mode=True)


def test_a_state_may_begin_to_need_gradients():
    run = ts.Run(noisy(drift=0), **SIZES | {"compile": True})
    run.advance(0.5)
    start = run.coefficients.requires_grad_()
    run.advance(1).coefficients[0, -1, 0].backward()
    assert start.grad[0, 0].item() == pytest.approx(math.exp(-0.05 * math.pi**2))


@pytest.mark.parametrize("compile", [False, True])
def test_a_training_loop_sees_new_parameters_and_no_freed_graph(compile):
    source = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    problem = brownian(diffusion=0, drift="g^2", parameters={"g": source})
    run = ts.Run(problem, **SIZES | {"compile": compile})
    for number, t in enumerate((0.5, 1, 1.5, 2)):
        source.grad = None
        before = run.coefficients[0, 0].item()
        run.advance(t)
        run.coefficients[0, 0].backward()
        assert run.coefficients[0, 0].item() - before == pytest.approx(source.item() ** 2 / 2)
        assert source.grad.item() == pytest.approx(source.item())
        source.data -= 0.1 * number * source.grad
        run.coefficients = run.coefficients.detach()


def test_a_failed_path_leaves_the_others_gradient_finite():
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = brownian(diffusion=0, drift="g*sqrt(u)", parameters={"g": rate})
    run = ts.Run(problem, on_failure="mask", **SIZES | {"modes": 1})
    run.coefficients = [[1.0], [-1.0], [1.0]]
    run.advance(0.5)
    run.advance(1).coefficients[0, -1, 0].backward()
    assert rate.grad.item() == pytest.approx(1.5)


def test_given_increments():
    increments = torch.linspace(0, 1, 60, dtype=torch.float64).reshape(2, 30, 1).requires_grad_()
    run = ts.Run(brownian(), modes=1, dt=0.1, increments=increments)
    run.advance(0.7)
    run.advance(3).coefficients[:, -1].sum().backward()
    same(run.coefficients, increments.sum(1))
    same(increments.grad, torch.ones_like(increments))
    with pytest.raises(ts.InputError, match="increments has 30 steps"):
        run.advance(3.1)


def test_single_precision():
    run = ts.Run(noisy(), dtype=torch.float32, **SIZES)
    run.advance(torch.tensor(0.35))
    run.coefficients = run.coefficients.double()
    solution = ts.solve(noisy(), dtype=torch.float32, **SIZES)
    assert_close(run.advance(1).coefficients[:, -1], solution.coefficients[:, -1])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda run: run.advance(0.1), "in the past"),
        (lambda run: run.advance(0.62), "Use 0.6 or 0.65"),
        (lambda run: run.advance(math.inf), "finite number"),
        (lambda run: run.advance(2.05), "covers t from 0 to 2"),
        (lambda run: run.resample([0, 1]), "3 whole numbers"),
        (lambda run: run.resample([0, 1, 3]), "from 0 to 2"),
        (lambda run: setattr(run, "coefficients", torch.zeros(3, 5)), r"give \(3, 6\)"),
        (lambda run: setattr(run, "coefficients", 1j), "is complex"),
        (lambda run: run.set_values(math.nan), "NaN or infinity in 3 paths"),
    ],
)
def test_a_mistake_leaves_the_run_as_it_was(mistake, message):
    run = ts.Run(noisy(drift="g", parameters={"g": {"t": [0, 2], "values": [0, 1]}}), **SIZES)
    before = run.advance(0.5).coefficients[:, -1]
    with pytest.raises(ts.InputError, match=message):
        mistake(run)
    assert run.t == 0.5
    assert torch.equal(run.coefficients, before)


def test_a_failed_advance_leaves_the_run_as_it_was():
    run = ts.Run(noisy(drift="sqrt(1.32 - t)"), **SIZES)
    twin = copy.copy(run)
    with pytest.raises(ts.NonFiniteError, match=r"t = 1\.4"):
        run.advance(2)
    assert run.t == 0
    assert torch.equal(run.advance(0.5).coefficients, twin.advance(0.5).coefficients)


def test_long_steps_are_warned_of_before_the_problems_end():
    run = ts.Run(noisy(drift="-19*u", t_final=100), ts.ExponentialMilstein(), **SIZES | {"dt": 0.1})
    with pytest.warns(ts.SPDEWarning, match="steps"):
        run.advance(2)


def test_a_change_that_spoils_the_scheme_is_warned_of():
    source = torch.zeros((), dtype=torch.float64)
    problem = ts.equation(linear="100*lap", drift="g", diffusion=0, parameters={"g": source})
    run = ts.Run(problem, ts.DFMM(), **SIZES)
    run.advance(0.1)
    source.fill_(1)
    with pytest.warns(ts.SPDEWarning, match="a source or a steady state"):
        run.advance(0.2)


def stored_problem(**changes):
    return noisy(boundary={"left": {"value": "t"}, "right": {"value": 0}}, **changes)


@pytest.mark.parametrize("t", [0.5, 1.25])
def test_a_saved_run_goes_on_with_the_same_noise(tmp_path, t):
    run = ts.Run(stored_problem(), stop="u > 1.6", **SIZES)
    run.advance(t)
    run.coefficients[0] *= 0.5
    file = tmp_path / "run.npz"
    run.save(file)
    same(ts.load(file).values(), run.solution.values())
    others = [ts.Run.load(file, stored_problem()), pickle.loads(pickle.dumps(run))]
    others += [copy.deepcopy(run), copy.copy(run)]
    end = run.advance(1.75)
    assert end.stop_times.isfinite().any()
    for other in others:
        assert other.t == t
        same(other.advance(1.75).values(), end.values())


def test_a_file_of_format_1_goes_on_and_refuses_what_is_not_its_own(tmp_path):
    whole = ts.solve(stored_problem(), **SIZES)
    same(ts.Run.load(STORED, stored_problem()).advance(1).values()[:, -1], whole.values()[:, -1])
    with pytest.raises(ts.InputError, match=r"another problem.*diffusion"):
        ts.Run.load(STORED, stored_problem(diffusion="0.4"))
    with pytest.raises(ts.InputError, match="leave scheme out"):
        ts.Run.load(STORED, stored_problem(), ts.DFMM())
    whole.save(tmp_path / "solution.npz")
    with pytest.raises(ts.InputError, match=r"not written by Run\.save"):
        ts.Run.load(tmp_path / "solution.npz", stored_problem())
    cut = Path(shutil.copy(STORED, tmp_path))
    cut.write_bytes(cut.read_bytes()[:500])
    with pytest.raises(ts.InputError, match="damaged"):
        ts.Run.load(cut, stored_problem())
