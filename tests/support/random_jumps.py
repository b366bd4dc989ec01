"""A family of random combinations with jumps, for `random_combinations`.

The departure from the level U is linear between events, so its modes are known path by path. Only
the list of events comes from torchspde.
"""

import functools
import math

import numpy as np

import torchspde as ts

STEPS = 32
PATHS = 3
TIMES = np.linspace(0, 1, 5)


def with_jumps(case, boxes):
    """One or two clocks beside a weak drift. `boxes` is the module with the cases on boxes."""
    operator, eigenvalue = boxes.add_operator(case, STEPS)
    dimension = len(case.axes)
    count = 7 if dimension == 1 else 3
    case.parameters.update(n=case.choose("events", [0.5, 4.0, 60.0]), a=0.8)
    case.parameters["r"] = case.rng.choice([0.0, 0.5, -0.5])
    boxes.add_path_values(case, ["K", "n", "a"])
    wave = math.prod(axis.eigenfunction(1) for axis in case.axes)
    delta = "*".join(f"L*delta({axis.symbol} - {axis.symbol}0)" for axis in case.axes)
    sizes = {
        "loss": "-a*(u - U)*uniform/(1 + n)",
        "point": f"a*U*normal*{delta}/9",
        "wave": f"a*U*t/T*({boxes.formula(wave)})",
    }
    kinds = [case.choose("size", sizes) for _ in range(case.choose("clocks", [1, 2]))]
    case.equation.update(
        boundary=boxes.walls_of(case, boxes.sympy.Symbol("U")),
        linear=operator.text,
        drift="r/T*(u - U)",
        initial=f"U + U*({boxes.formula(wave)})",
        jumps=[{"rate": "n/T", "size": sizes[kind]} for kind in kinds],
    )
    seed = case.rng.getrandbits(16)
    case.sizes.update(modes=count, paths=PATHS, seed=seed, save_every=STEPS // 4)

    def modes_at(points):
        each = [axis.basis(count, at)[0] for axis, at in zip(case.axes, points, strict=True)]
        return functools.reduce(np.kron, each)

    def of_path(name, path):
        return np.broadcast_to(boxes.path_values(case, name).ravel(), PATHS)[path]

    squares = [[axis.mode(number)[0] ** 2 for number in range(count)] for axis in case.axes]
    rates = eigenvalue(functools.reduce(np.add.outer, np.array(squares)).ravel())
    rates = np.broadcast_to(rates[:, 0], (PATHS, count**dimension)) + case.parameters["r"]
    modes = modes_at([axis.points for axis in case.axes])
    of_wave = np.zeros(count**dimension)
    index = np.ravel_multi_index([1] * dimension, [count] * dimension)
    values = boxes.evaluate(case, wave, np.zeros(1))
    of_wave[index] = np.linalg.norm(values) / np.linalg.norm(modes[index])

    events = ts.jump_events(ts.equation(**case.equation), paths=PATHS, seed=seed)
    truth = np.zeros((PATHS, len(TIMES), modes.shape[1]), complex)
    for path in range(PATHS):
        own = [column[events.path == path].tolist() for column in events[1:]]
        a = of_path("a", path)
        for frame, end in enumerate(TIMES):
            y = of_wave
            now = 0.0
            for clock, time, normal, uniform, point in zip(*own, strict=True):
                share = time / case.parameters["T"]
                if share >= end:
                    break
                y = y * np.exp(rates[path] * (share - now))
                now = share
                if kinds[clock] == "loss":
                    y = y - a * y * uniform / (1 + of_path("n", path))
                elif kinds[clock] == "point":
                    y = y + a * normal * modes_at(np.c_[point] / case.parameters["L"])[:, 0] / 9
                else:
                    y = y + a * share * of_wave
            truth[path, frame] = y * np.exp(rates[path] * (end - now)) @ modes
    case.truth["u"] = truth
    case.measure = lambda values: {"u": values[:, :, 0] / case.parameters["U"] - 1}
