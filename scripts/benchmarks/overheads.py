"""What sizes, set-up, compiling, threads and the choice of engine cost torchspde."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch

import torchspde as ts

from .field_cases import AC, GS, NOISY, NS, Case, engine
from .tables import Cells, Table
from .timing import chosen, in_new_process, peak_megabytes, race, reset_peak

# Near values of N, by the number of axes. Each set has primes and powers of two, and gives every
# basis and quadrature at least one grid whose length has only small factors.
_NEIGHBOURS = {
    1: [(31, 32, 33), (121, 127, 128, 131), (1021, 1023, 1024), (4093, 4095, 4096)],
    2: [(31, 32, 33), (121, 127, 128, 131), (509, 511, 512)],
}
_CUBIC = "u - u^3"
_RATIONAL = "u/(1 + u^2)"
_FIRST_CALLS = [Case(NS, 2, 64, steps=64), Case(GS, 2, 128, steps=16), Case(NOISY, 2, 128, 128)]
_CUBES = [Case(AC, 3, 128, steps=2), Case(NOISY, 3, 128, steps=4)]


def awkward_sizes() -> list[Table]:
    """One path without noise, whose step is little but transforms."""
    terms = [(_CUBIC, "galerkin"), (_RATIONAL, "galerkin"), (_RATIONAL, "collocation")]
    cases = {}
    for axes, boundary, (drift, quadrature) in itertools.product(
        _NEIGHBOURS, ("periodic", "dirichlet", "neumann"), terms
    ):
        for sizes in _NEIGHBOURS[axes]:
            name = f"{axes}D {boundary}, `{drift}`, {quadrature}, N={sizes[0]} to {sizes[-1]}"
            cases[name] = functools.partial(_spread, [boundary] * axes, drift, quadrature, sizes)
    columns = ["Fastest N", "Time (ns)", "Slowest N", "Time (ns)", "Slowest over fastest"]
    rows = {name: cases[name]() for name in chosen(cases)}
    title = "Time for each mode and step at near values of N, on one core"
    return [Table(title, columns, rows, is_higher_better=False)]


def _spread(boundary: list[str], drift: str, quadrature: str, sizes: tuple[int, ...]) -> Cells:
    axes = len(boundary)
    initial = "*".join(f"sin(pi*{x})^2" for x in "xy"[:axes])
    problem = ts.equation(boundary=boundary, linear="0.005*lap", drift=drift, initial=initial)
    steps = 2**22 // max(sizes) ** axes
    solve = functools.partial(
        ts.solve, problem, ts.ExponentialEuler(), steps=steps, quadrature=quadrature
    )
    timings = race({str(n): functools.partial(solve, modes=n) for n in sizes}, rounds=2)
    each = {n: 1e9 * timing.warm / (steps * int(n) ** axes) for n, timing in timings.items()}
    fastest = min(each, key=each.get)
    slowest = max(each, key=each.get)
    return [fastest, each[fastest], slowest, each[slowest], each[slowest] / each[fastest]]


def repeated_solve() -> list[Table]:
    """As a training loop or a filter calls it: again and again, each time with other noise."""
    case = Case(NOISY, 1, 32, steps=10, paths=64)
    sizes = {"modes": case.modes, "steps": case.steps, "paths": case.paths}
    problems = {NOISY: case.problem(), "`reaction_diffusion`": ts.problems.reaction_diffusion()}
    solvers = {}
    for name, problem in problems.items():
        solvers[f"{name} by `ts.solve`"] = functools.partial(ts.solve, problem, **sizes)
        solvers[f"{name} by a `ts.Solver`"] = ts.Solver(problem, **sizes)
    calls = 10

    def repeat(solve: Callable[..., ts.Solution]) -> None:
        for _ in range(calls):
            solve(seed="fresh")

    timings = race({name: functools.partial(repeat, solvers[name]) for name in chosen(solvers)})
    rows = {name: [1e3 * timing.warm / calls] for name, timing in timings.items()}
    title = f"A repeated solve, N={case.modes}, M={case.steps}, {case.paths} paths"
    return [Table(title, ["One call"], rows, " ms", is_higher_better=False)]


def paused_run() -> list[Table]:
    """As a filter calls it. Each time is that of a whole `ts.Run`, with its set-up."""
    steps = 4096
    pause = 20
    problems = {
        "`reaction_diffusion`": ts.problems.reaction_diffusion(),
        NOISY: Case(NOISY, 1, 48, steps).problem(),
        "Heat with white noise": ts.equation(noise="white"),
    }

    def run_with_pauses(problem: ts.SPDE, every: int) -> ts.Solution:
        run = ts.Run(problem, modes=48, steps=steps, paths=64)
        for step in range(every, steps, every):
            run.advance(step / steps * problem.t_final)
        return run.advance(problem.t_final)

    def compare(problem: ts.SPDE) -> Cells:
        works = {str(n): functools.partial(run_with_pauses, problem, n) for n in (steps, pause)}
        whole, paused = race(works).values()
        ends = (timing.result.coefficients[:, -1] for timing in (whole, paused))
        torch.testing.assert_close(*ends)
        return [1e3 * whole.warm, 1e3 * paused.warm, paused.warm / whole.warm]

    columns = ["Unbroken (ms)", "Paused (ms)", "Paused over unbroken"]
    rows = {name: compare(problems[name]) for name in chosen(problems)}
    title = f"A pause after every {pause} steps, N=48, M={steps}, 64 paths"
    return [Table(title, columns, rows, is_higher_better=False)]


def bounded_step() -> list[Table]:
    """The same formulas with and without `bounds`, each by its default scheme."""
    equations = {
        "branching": ({"diffusion": "0.1*sqrt(max(u, 0))"}, [0, None]),
        "Fisher": ({"drift": "u*(1 - u)", "diffusion": "0.1*sqrt(max(u*(1 - u), 0))"}, [0, 1]),
    }
    sizes = {"N=32, 256 paths": ([32], 256, 400), "N=128², one path": ([128, 128], 1, 100)}

    def compare(equation: str, size: str) -> Cells:
        terms, bounds = equations[equation]
        modes, paths, steps = sizes[size]
        keys = terms | {"boundary": "periodic", "length": [n / 4 for n in modes], "initial": 0.5}
        works = {}
        for own in (None, bounds):
            problem = ts.equation(**keys, noise="white", t_final=0.5, bounds=own)
            solve = functools.partial(ts.solve, problem, modes=modes, steps=steps, paths=paths)
            works[str(own)] = solve
        numbers = math.prod(modes) * paths * steps
        plain, bounded = (1e9 * timing.warm / numbers for timing in race(works, rounds=3).values())
        return [plain, bounded, bounded / plain]

    cases = {", ".join(pair): pair for pair in itertools.product(equations, sizes)}
    rows = {name: compare(*cases[name]) for name in chosen(cases)}
    columns = ["Plain (ns)", "Bounded (ns)", "Bounded over plain"]
    title = "Time for each mode and step with and without bounds"
    return [Table(title, columns, rows, is_higher_better=False)]


def step_with_memory() -> list[Table]:
    """The same formulas under white, coloured and fractional noise, each by its default scheme."""
    reaction = {"linear": "0.01*lap", "drift": "u - u^3"}
    cases = {
        "Heat, N=64, 256 paths": ({}, [64], 256),
        "Allen–Cahn, N=64, 256 paths": (reaction, [64], 256),
        "The same with cos(u) dW": (reaction | {"diffusion": "0.3*cos(u)"}, [64], 256),
        "Allen–Cahn, N=128², one path": (reaction | {"boundary": ["periodic"] * 2}, [128] * 2, 1),
    }
    steps = 256

    def compare(terms: dict[str, Any], modes: list[int], paths: int) -> Cells:
        works = {}
        for law in ({}, {"correlation_time": 0.1}, {"hurst": 0.7}):
            problem = ts.equation(**terms, noise={"spectrum": "matern", "length_scale": 0.1, **law})
            solve = functools.partial(ts.solve, problem, modes=modes, steps=steps, paths=paths)
            works[str(law)] = solve
        white, coloured, fractional = (timing.warm for timing in race(works, rounds=3).values())
        numbers = math.prod(modes) * paths * steps
        return [1e9 * white / numbers, fractional / white, coloured / white]

    rows = {name: compare(*cases[name]) for name in chosen(cases)}
    columns = ["White (ns)", "Fractional over white", "Coloured over white"]
    title = "Time for each mode and step under noise with memory"
    return [Table(title, columns, rows, is_higher_better=False)]


def first_call() -> list[Table]:
    """Each case has a new process, in which nothing has been compiled."""
    rows = {str(c): in_new_process("overheads", "measure_first", *c) for c in chosen(_FIRST_CALLS)}
    columns = ["Engine", "First call (s)", "Warm (s)", "Compiling and first set-up"]
    return [Table("The first call of a 2D solve", columns, rows, " s", is_higher_better=False)]


def measure_first(*fields: str | int) -> Cells:
    case = Case(*fields)
    timing = race({"": functools.partial(case.solve, case.problem())}, rounds=2)[""]
    return [engine(timing.result), timing.first, timing.warm, timing.first - timing.warm]


def field_memory() -> list[Table]:
    """Each case has a new process. Memory is the rise of its peak, compiling included."""
    rows = {str(c): in_new_process("overheads", "measure_memory", *c) for c in chosen(_CUBES)}
    columns = ["Engine", "State (MB)", "Memory (MB)", "Memory over the state"]
    return [Table("The memory of one 3D path", columns, rows, is_higher_better=False)]


def measure_memory(*fields: str | int) -> Cells:
    case = Case(*fields)
    problem = case.problem()
    reset_peak()
    before = peak_megabytes()
    solution = case.solve(problem)
    rise = peak_megabytes() - before
    state = solution.coefficients[0, -1].nbytes / 2**20
    return [engine(solution), state, rise, rise / state]


def threads() -> list[Table]:
    def compare(case: Case) -> Cells:
        problem = case.problem()

        def solve(count: int) -> ts.Solution:
            torch.set_num_threads(count)
            return case.solve(problem)

        one, two = race({"one": lambda: solve(1), "two": lambda: solve(2)}, rounds=5).values()
        torch.testing.assert_close(one.result.coefficients, two.result.coefficients)
        return [engine(two.result), one.warm, two.warm, one.warm / two.warm]

    cases = [Case(NS, 2, 256, steps=32), Case(NOISY, 2, 256, steps=128)]
    columns = ["Engine", "One thread (s)", "Two threads (s)", "Speed over one thread"]
    return [Table("One path on two threads", columns, {str(c): compare(c) for c in chosen(cases)})]


def engine_choice() -> list[Table]:
    cases = [
        Case(NOISY, 1, 32, steps=10, paths=64),
        Case(NOISY, 1, 256, steps=8192),
        Case(NOISY, 1, 512, steps=8192),
        Case(NOISY, 1, 4096, steps=64, paths=8),
        Case(NS, 2, 64, steps=64),
        Case(NOISY, 2, 512, steps=8),
        Case(AC, 3, 32, steps=4),
    ]
    solvers = {str(case): functools.partial(case.solve, case.problem()) for case in cases}
    for width in (16, 256):
        name = f"1D network drift of width {width}, N=32, M=32, 16 paths"
        solvers[name] = functools.partial(
            ts.solve, _with_network(width), ts.ExponentialEuler(), modes=32, steps=32, paths=16
        )
    rows = {name: _compare_engines(solvers[name]) for name in chosen(solvers)}
    columns = ["Chosen", "`auto` (ms)", "`True` (ms)", "`False` (ms)", "`auto` over the better"]
    return [Table("The settings of `compile`", columns, rows, is_higher_better=False)]


def _with_network(width: int) -> ts.SPDE:
    """An equation whose drift is a network with two hidden layers, applied at each point."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(
        torch.nn.Linear(1, width),
        torch.nn.Tanh(),
        torch.nn.Linear(width, width),
        torch.nn.Tanh(),
        torch.nn.Linear(width, 1),
    )
    network.double().requires_grad_(False)
    problem = ts.problems.reaction_diffusion()
    problem.drift = ts.PointwiseDrift(lambda u: network(u[..., None])[..., 0])
    return problem


def _compare_engines(solve: Callable[..., ts.Solution]) -> Cells:
    works = {str(s): functools.partial(solve, compile=s) for s in ("auto", True, False)}
    auto, compiled, eager = race(works, rounds=3).values()
    for other in (compiled, eager):
        torch.testing.assert_close(auto.result.coefficients, other.result.coefficients)
    times = [1e3 * timing.warm for timing in (auto, compiled, eager)]
    return [engine(auto.result), *times, auto.warm / min(compiled.warm, eager.warm)]
