"""Solutions of format 2, and the noise that a seed gives in computed bases, stay as they were.

`python tests/test_stored_bases.py FOLDER` writes the samples of a new format.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from solving import solved

import torchspde as ts

STORED = Path(__file__).parents[1] / "stored" / "solution-2"
LINE, PLANE = [[0.15, 0.8]], [[0.15, 0.4], [0.3, 0.8]]
SAMPLES = {
    "walls": (
        {"fields": ["u", "v"], "domain": [[0, 1], [-1, 1]]}
        | {"boundary": {"u": {"x": {"left": {"value": "t*y"}}}, "v": {"robin": [1, 1, "x"]}}},
        PLANE,
    ),
    "layers": (
        {"complex": True, "linear": "i*dx((1 + (x > 0.3))*u_x)", "boundary": {"value": "i*x"}},
        LINE,
    ),
    "ring": ({"linear": "dx((2 + cos(2*pi*x))*u_x)", "boundary": "periodic"}, LINE),
    "disc": ({"domain": {"mesh": "disc", "refine": 3}, "boundary": {"value": "x*t"}}, PLANE),
    "channels": (
        {"fields": ["u", "v"], "correlation": [[1, 0.5], [0.5, 1]], "diffusion": "div(dW)"}
        | {"boundary": "periodic", "domain": [[-1, 1], [0, 1]]},
        PLANE,
    ),
}


def sample(name):
    return solved(modes=5, steps=2, noise="white", t_final=0.01, **SAMPLES[name][0])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_stored_solution_opens_and_its_seed_gives_it_again(name):
    with np.load(STORED / "values.npz") as pinned:
        values = torch.from_numpy(pinned[name])
    for solution in (ts.load(STORED / f"{name}.npz"), sample(name)):
        torch.testing.assert_close(solution.values(*SAMPLES[name][1]), values, rtol=0, atol=1e-8)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    for name in SAMPLES:
        sample(name).save(folder / f"{name}.npz")
    np.savez(folder / "values.npz", **{n: sample(n).values(*x) for n, (_, x) in SAMPLES.items()})
