"""Stored solutions, and the noise that a seed gives in computed bases, stay as they were.

`python tests/storage/test_stored_bases.py FOLDER` writes the samples of the format that the
folder is named for.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from solving import solved

import torchspde as ts

STORED = Path(__file__).parents[1] / "stored"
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
BY_PATH = {"parameters": {"a": torch.tensor([[0.5], [2.0]], dtype=torch.float64)}, "paths": 2}
FORMATS = {"solution-2": list(SAMPLES), "solution-3": ["robins", "diffusivities"]}
SAMPLES["robins"] = (BY_PATH | {"boundary": {"robin": ["a", 1, "t"]}}, LINE)
SAMPLES["diffusivities"] = (BY_PATH | {"linear": "dx((1 + a*(x > 0.3))*u_x)"}, LINE)
FORMATS["solution-4"] = ["sphere"]
SAMPLES["sphere"] = (
    {"domain": {"sphere": 2}, "drift": "jacobian(u, x)", "initial": {"random": "white"}},
    PLANE,
)
FORMATS["solution-5"] = ["tails"]
SAMPLES["tails"] = ({"boundary": {"flux": "x - u^2/9"}, "modes": 7}, LINE)


def sample(name):
    return solved(**{"modes": 5, "steps": 2, "noise": "white", "t_final": 0.01} | SAMPLES[name][0])


@pytest.mark.parametrize(("folder", "name"), [(f, name) for f in FORMATS for name in FORMATS[f]])
def test_a_stored_solution_opens_and_its_seed_gives_it_again(folder, name):
    with np.load(STORED / folder / "values.npz") as pinned:
        values = torch.from_numpy(pinned[name])
    for solution in (ts.load(STORED / folder / f"{name}.npz"), sample(name)):
        torch.testing.assert_close(solution.values(*SAMPLES[name][1]), values, rtol=0, atol=1e-8)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    names = FORMATS[folder.name]
    for name in names:
        sample(name).save(folder / f"{name}.npz")
    np.savez(folder / "values.npz", **{n: sample(n).values(*SAMPLES[n][1]) for n in names})
