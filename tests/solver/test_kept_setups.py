"""A repeated solve keeps its set-up, and gives just what a new problem would."""

import copy
import gc
import math
import multiprocessing
import os
import pickle
import random
import sys
import types
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchspde as ts
from torchspde._runs.settings import Settings
from torchspde._solver import kept
from torchspde._solver.held_memory import held_bytes

SIZES = {"modes": 6, "steps": 4, "paths": 3}
RATE = 0.5
settings = types.ModuleType("settings_of_a_user")


@pytest.fixture
def bindings(monkeypatch):
    """The modes of each equation that has been bound."""
    bound = []
    discretization = Settings.discretization

    def counting(run, *arguments):
        bound.append(run.modes)
        return discretization(run, *arguments)

    monkeypatch.setattr(Settings, "discretization", counting)
    return bound


def from_scratch(solve):
    """What `solve()` gives where nothing is kept. What was kept stays as it is."""
    earlier = dict(kept._kept)
    kept.forget_all()
    try:
        return solve()
    finally:
        kept.forget_all()
        kept._kept.update(earlier)


class Gain(nn.Module):
    offset = 0.0

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, u):
        return self.weight * u * (1.0 if self.training else 0.5) + self.offset


class Slotted:
    __slots__ = ("value",)


class World:
    """A problem whose drift reads one value of every kind, and the arguments of its solve."""

    def __init__(self, compile):
        self.shared = np.array(0.02)
        self.array = array = np.array([0.1, 0.2])
        self.tensor = tensor = torch.tensor(0.1, dtype=torch.float64)
        self.table = table = {"rates": [0.1]}
        self.holder = holder = types.SimpleNamespace(value=0.1)
        self.slotted = slotted = Slotted()
        slotted.value = 0.1
        self.gain = gain = Gain()
        closed = 0.1

        def helper(u):
            return closed * u

        def drift(u, default=0.1, *, keyword=0.1):
            numbers = float(array[1]) + table["rates"][-1] + holder.value + slotted.value
            rate = numbers + tensor + default + keyword + RATE + settings.rate
            return gain(u) + helper(u) - rate * u

        self.helper = helper
        self.drift = drift
        self.problem = ts.SPDE(
            ts.Neumann(),
            ts.Laplacian(torch.from_numpy(self.shared)),
            ts.PointwiseDrift(lambda u: drift(u)),
            ts.AdditiveDiffusion(0.1),
            ts.QWiener(lambda j: (1.0 + j) ** -2),
            initial=lambda x: holder.value + x * x,
            t_final=0.1,
        )
        self.scheme = ts.ExponentialEuler()
        self.options = {**SIZES, "compile": compile}
        self.records_gradients = False

    def solve(self):
        """The coefficients, and their gradients to whatever needs them."""
        with torch.set_grad_enabled(self.records_gradients):
            solution = ts.solve(self.problem, self.scheme, **self.options)
        found = [solution.coefficients, solution.times, torch.tensor(solution.compiled)]
        if solution.coefficients.requires_grad:
            given = getattr(self.options.get("initial"), "coefficients", None)
            sources = [self.gain.weight, self.tensor, given]
            sources = [each for each in sources if each is not None and each.requires_grad]
            found += torch.autograd.grad(solution.coefficients.square().sum(), sources)
        return found


def optimizer_step(world, value):
    world.gain.weight.grad = torch.tensor(value, dtype=torch.float64)
    torch.optim.SGD([world.gain.weight], lr=0.1).step()


def load_state(world, value):
    state = world.problem.state_dict() | {"diffusion.sigma": torch.tensor(value).double()}
    world.problem.load_state_dict(state, assign=value > 0.5)


def start_from(world, **options):
    world.options = {k: v for k, v in world.options.items() if k not in ("initial", "start")}
    world.options |= options


def go_on(world, value):
    heat = ts.SPDE(ts.Neumann(), ts.Laplacian(), initial=value, t_final=0.01 + 0.01 * (value > 0.5))
    start_from(world, start=ts.solve(heat, modes=6, steps=1))


def edit_initial(world, value):
    with torch.no_grad():
        getattr(world.options.get("initial"), "coefficients", torch.zeros(1)).add_(value)


def other_code(world, value):
    closed = None
    world.helper.__code__ = (lambda u: closed * u * u).__code__


def coefficients(value):
    numbers = torch.tensor([value, 0.2], dtype=torch.float64)
    return ts.Coefficients(numbers.requires_grad_(value > 0.5))


CHANGES = {
    "nothing": lambda w, v: None,
    "in place": lambda w, v: w.problem.diffusion.sigma.mul_(1 + v),
    "data": lambda w, v: w.gain.weight.data.fill_(v),
    "new data": lambda w, v: setattr(w.tensor, "data", torch.tensor(v, dtype=torch.float64)),
    "shared array": lambda w, v: w.shared.fill(v / 10),
    "array": lambda w, v: w.array.fill(v),
    "optimizer": optimizer_step,
    "state": load_state,
    "attribute": lambda w, v: setattr(w.problem, "t_final", 0.1 + v / 10),
    "part": lambda w, v: setattr(w.problem, "noise", ts.QWiener([v, v / 2])),
    "own initial": lambda w, v: setattr(w.problem, "initial", ts.GaussianField([v, v])),
    "to": lambda w, v: w.problem.to(torch.float32 if v < 0.3 else torch.float64),
    "freeze": lambda w, v: w.gain.requires_grad_(not w.gain.weight.requires_grad),
    "thaw": lambda w, v: w.tensor.requires_grad_(not w.tensor.requires_grad),
    "grad mode": lambda w, v: setattr(w, "records_gradients", not w.records_gradients),
    "eval": lambda w, v: w.gain.train(not w.gain.training),
    "hook": lambda w, v: w.gain.register_forward_hook(lambda module, u, result: v * result),
    "scheme": lambda w, v: setattr(w.scheme, "tamed", not w.scheme.tamed),
    "global": lambda w, v: globals().update(RATE=v),
    "module": lambda w, v: setattr(settings, "rate", v),
    "closure": lambda w, v: setattr(w.helper.__closure__[0], "cell_contents", v),
    "code": other_code,
    "default": lambda w, v: setattr(w.drift, "__defaults__", (v,)),
    "keyword": lambda w, v: w.drift.__kwdefaults__.update(keyword=v),
    "list": lambda w, v: w.table["rates"].append(v),
    "object": lambda w, v: setattr(w.holder, "value", v),
    "slot": lambda w, v: setattr(w.slotted, "value", v),
    "class": lambda w, v: setattr(Gain, "offset", v),
    "seed": lambda w, v: w.options.update(seed=int(1000 * v)),
    "paths": lambda w, v: w.options.update(paths=range(int(9 * v), 9)),
    "initial": lambda w, v: start_from(w, initial=coefficients(v)),
    "edited initial": edit_initial,
    "random initial": lambda w, v: start_from(w, initial=ts.GaussianField([v])),
    "no initial": lambda w, v: start_from(w),
    "start": go_on,
}


@pytest.fixture
def outside_state(monkeypatch):
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    monkeypatch.setattr(settings, "rate", 0.1, raising=False)
    monkeypatch.setitem(globals(), "RATE", 0.5)
    monkeypatch.setattr(Gain, "offset", 0.0)


def assert_follows(world, names, draws):
    for name in names:
        CHANGES[name](world, draws.uniform(0.05, 0.95))
        pairs = zip(world.solve(), from_scratch(world.solve), strict=True)
        assert all(torch.equal(*pair) for pair in pairs), name
        latest = list(kept._kept.values())[-1]
        assert latest.problem() is world.problem, name


@pytest.mark.filterwarnings("ignore:In float32")
@pytest.mark.parametrize(("compile", "seed"), [(True, 0), (False, 1)])
@pytest.mark.few_steps
def test_every_kind_of_change_is_seen(compile, seed, outside_state, bindings):
    world = World(compile)
    world.solve()
    world.solve()
    assert len(bindings) == 1
    draws = random.Random(seed)
    # Each of these would compile the step again.
    skipped = ("to", "hook", "code", "scheme", "thaw", "part", "grad mode") if compile else ()
    names = [name for name in CHANGES if name not in skipped]
    assert_follows(world, draws.sample(names, len(names)), draws)


def formulas(**keys):
    keys = {"drift": "-u^3", "diffusion": "0.1*u", "noise": {"eigenvalues": "j^-2"}} | keys
    return ts.equation(**{"linear": "0.01*lap", "initial": "sin(pi*x)", "t_final": 0.1} | keys)


def test_other_seeds_paths_and_starts_keep_the_equation(bindings):
    problem = formulas()
    first = ts.solve(formulas(t_final=0.05), ts.DFMM(), **SIZES)
    bindings.clear()
    layer = ts.Solver(problem, ts.DFMM(), **SIZES)
    layer()
    layer(seed="fresh")
    layer(paths=5)
    layer(ts.Coefficients(torch.ones(3, 6, requires_grad=True)))
    layer(lambda x: x * (1 - x))
    layer(start=first)
    ts.solve(problem, ts.DFMM(), **SIZES)
    assert len(bindings) == 1


def test_a_training_loop_projects_its_initial_value_once(monkeypatch):
    rate = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    problem = ts.equation(drift="-a*u", boundary="neumann", initial="1+x-x", parameters={"a": rate})
    projections = []
    starting_states = Settings.starting_states
    monkeypatch.setattr(
        Settings, "starting_states", lambda *given: projections.append(1) or starting_states(*given)
    )
    for value in (0.5, 0.5, 0.25):
        rate.data.fill_(value)
        mean = ts.solve(problem, ts.ExponentialEuler(), **SIZES).coefficients[0, -1, 0]
        assert mean.item() == pytest.approx((1 - value / 4) ** 4)
        assert torch.autograd.grad(mean, rate)[0].item() == pytest.approx(-((1 - value / 4) ** 3))
    assert len(projections) == 1


def hidden_draw(x):
    return 1 + x * nn.TransformerEncoderLayer(2, 1, 2).linear1.bias[0].detach()


@pytest.mark.parametrize(
    "profile",
    [
        lambda x: x + torch.rand(()),
        lambda x: x + random.random(),
        lambda x: x + np.random.rand(),
        lambda x, draws=np.random.default_rng(0): x + draws.random(),  # noqa: B008
        lambda x, counts=iter(range(99)): x + next(counts),  # noqa: B008
        lambda x: x + float(os.environ["A_USERS_SETTING"]),
        hidden_draw,
    ],
)
def test_what_cannot_be_proved_unchanged_is_worked_out_again(profile, monkeypatch):
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(), initial=profile)
    means = set()
    for value in "123":
        monkeypatch.setenv("A_USERS_SETTING", value)
        means.add(ts.solve(problem, modes=4, steps=1).coefficients[0, 0, 0].item())
    assert len(means) == 3


def test_a_scheme_that_remembers_its_steps_starts_anew():
    class Counting(ts.Stepper):
        def prepare(self, eigenvalues, h):
            self.taken = 0

        def step(self, state, dW):
            self.taken += 1
            return state.y + self.taken

    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(0.0))
    first, second = (ts.solve(problem, Counting(), modes=2, steps=2) for _ in range(2))
    assert torch.equal(first.coefficients, second.coefficients)


def test_warnings_come_again_and_follow_the_initial_value():
    keys = {"boundary": "periodic", "linear": "-u_xxx", "drift": "-u", "initial": "cos(4*pi*x)"}
    problem = ts.equation(**keys)

    def messages(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ts.solve(problem, ts.ExponentialEuler(), modes=9, steps=2, **options)
        assert {warning.filename for warning in caught} <= {__file__}
        return [str(warning.message) for warning in caught]

    first = messages()
    assert "averages away" in first[0]
    assert messages() == messages(seed=1) == first
    assert messages(initial=0.0) == []
    assert messages() == first
    values = ts.GridValues(torch.linspace(0, 2 * math.pi, 9).cos())
    assert messages(initial=values) == messages(initial=values) != []


def test_results_share_no_memory_with_what_is_kept():
    problem = formulas(boundary={"left": {"value": "1 + t"}, "right": {"value": 0}})
    first = ts.solve(problem, ts.DFMM(), **SIZES)
    right = copy.deepcopy(first)
    for tensor in (first.coefficients, first.times, first.stop_times, first._lift.amplitudes):
        tensor.fill_(7)
    second = ts.solve(problem, ts.DFMM(), **SIZES)
    assert torch.equal(second.values(), right.values())
    assert torch.equal(second.times, right.times)


@pytest.mark.few_steps
def test_nothing_outlives_its_problem_or_holds_a_graph():
    kept.forget_all()
    problem = formulas()
    before = pickle.dumps(problem)
    values = 2 * torch.ones(6, dtype=torch.float64, requires_grad=True)
    ts.solve(problem, initial=ts.Coefficients(values), **SIZES)
    assert pickle.dumps(problem) == before
    values = weakref.ref(values)
    gc.collect()
    assert values() is None
    assert len(kept._kept) == 1
    del problem
    assert not kept._kept


def test_few_setups_are_kept_and_only_the_last_large_one(monkeypatch):
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian())
    for steps in range(1, 11):
        ts.solve(problem, modes=4, steps=steps)
    assert len(kept._kept) == 8
    monkeypatch.setattr(kept, "_MOST_BYTES", 100)
    ts.solve(problem, modes=4, steps=1)
    assert len(kept._kept) == 1


@pytest.mark.few_steps
def test_a_large_setup_counts_the_memory_that_it_holds():
    problem = ts.equation(boundary=["periodic"] * 2, linear="lap", drift="-u^3", initial="cos(x)")
    state = ts.solve(problem, modes=160, steps=1, compile=False).coefficients[0, 0].nbytes
    setup = list(kept._kept.values())[-1].setup
    # At least the start, the eigenvalues and the scheme's six factors.
    assert 8 * state <= setup.size <= 25 * state


def test_views_and_closures_count_once_in_the_memory_held():
    tensor = torch.zeros(100, dtype=torch.float64)
    array = np.zeros(50)
    assert held_bytes({"view": tensor[:3], "more": [lambda: tensor, array[::2]]}) == 1200


def test_activation_checkpointing_repeats_a_call():
    problem = formulas()
    values = torch.ones(6, dtype=torch.float64, requires_grad=True)

    def loss(values):
        return ts.solve(problem, initial=ts.Coefficients(values), **SIZES).coefficients.sum()

    (checkpointed,) = torch.autograd.grad(checkpoint(loss, values, use_reentrant=False), values)
    assert torch.equal(checkpointed, torch.autograd.grad(loss(values), values)[0])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_forked_workers_get_their_own_seeds_noise():
    problem = formulas()

    def last(seed):
        return ts.solve(problem, ts.DFMM(), seed=seed, **SIZES).coefficients.sum().item()

    right = [last(seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(last, range(6))) == right
    if hasattr(os, "fork"):
        context = multiprocessing.get_context("fork")
        results = context.SimpleQueue()
        worker = context.Process(target=lambda: results.put(last(2)))
        worker.start()
        worker.join()
        assert worker.exitcode == 0
        assert results.get() == right[2]
