"""How torchspde's own time and memory grow."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import torchspde as ts
from torchspde._app.config.objects import make_problem
from torchspde._app.config.text import read_yaml

from .timing import Row, in_new_process, peak_megabytes, race, reset_peak, speedups

_ROOT = Path(__file__).parents[2]
_CLOCKED = (
    "import time, torchspde\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
)


def startup() -> list[Row]:
    """New processes with empty caches, and no C++ compiler to be found."""
    example = (_ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    solve = example.partition("solution.plot")[0]
    commands = {
        "the README's equation and solve, after the import": ["-c", _CLOCKED.format(solve)],
        "the same with its picture, which imports Matplotlib": ["-c", _CLOCKED.format(example)],
        "the quickstart, as `scripts/run` runs it": ["-m", "torchspde"],
    }
    rows = []
    for work, arguments in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            bare = os.environ | {"PATH": folder, "XDG_CACHE_HOME": folder, "CXX": "none"}
            start = time.perf_counter()
            text = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=bare)
            seconds = time.perf_counter() - start if "-m" in arguments else float(text.split()[-1])
        rows.append(Row(work, "a new process", "", f"{seconds:.2g}"))
    return rows


def measure_growth() -> dict[str, tuple[float, float]]:
    problem, sizes = ts.problems.linear_operator(), {"base": (2048, 2048)}
    sizes |= {"ten times the steps": (20480, 2048), "ten times the paths": (2048, 20480)}

    def work(steps: int, paths: int) -> None:
        ts.solve(problem, ts.CDFM(), modes=32, noise_modes=11, steps=steps, paths=paths)

    work(*sizes["base"])
    peaks = {}
    for name, size in sizes.items():
        reset_peak()
        work(*size)
        peaks[name] = peak_megabytes()
    # Ten base runs last as long as one large run, and so meet as much of the machine's noise.
    works = {name: lambda size=size: work(*size) for name, size in sizes.items()}
    timings = race(works | {"base": lambda: [work(*sizes["base"]) for _ in range(10)]}, rounds=1)
    return {n: (timings[n].warm / (10 if n == "base" else 1), peaks[n]) for n in sizes}


def growth() -> list[Row]:
    results = in_new_process("scaling", "measure_growth")
    seconds, peak = results.pop("base")
    rows = [
        Row("`linear_operator`, M=2048, 2048 paths", "CDFM", f"{seconds:.3g}", "", f"{peak:.0f} MB")
    ]
    for name, (longer, memory) in results.items():
        figure = f"{longer / seconds:.1f}×, {memory:.0f} MB"
        rows.append(Row("", name, f"{longer:.3g}", "", figure))
    return rows


def transforms() -> list[Row]:
    """2(N + 1) is the FFT's length: 1021 and 4093 are prime."""
    problem, paths, steps, rows = ts.problems.reaction_diffusion(), 16, 256, []
    for modes in (255, 1020, 1023, 4092, 4095):
        options = {"steps": steps, "paths": paths, "quadrature": "collocation"}
        timing = race(
            {"": lambda n=modes, o=options: ts.solve(problem, ts.DFMM(), modes=n, **o)}, 2
        )[""]
        each = timing.warm / (steps * paths * modes * math.log2(modes)) * 1e9
        work = "" if rows else f"`reaction_diffusion`, M={steps}, {paths} paths"
        rows.append(
            Row(
                work,
                f"N={modes}",
                f"{timing.warm:.3g}",
                f"{timing.first:.2g}",
                f"{each:.1f} ns per N log₂N",
            )
        )
    return rows


def measure_cube() -> tuple[float, float]:
    problem = ts.SPDE(
        basis=ts.Box(*[ts.Periodic()] * 3),
        linear=ts.Laplacian(4e-4),
        drift=ts.PointwiseDrift(lambda u: u - u**3),
        diffusion=ts.AdditiveDiffusion(0.1),
        noise=ts.QWiener(ts.spectra.Matern(0.05)),
    )
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=64, steps=16, paths=8)
    return solution.seconds, peak_megabytes()


def cube() -> list[Row]:
    seconds, peak = in_new_process("scaling", "measure_cube")
    work = "3D Allen–Cahn, 64³, 8 paths, M=16, galerkin"
    return [Row(work, "exponential Euler", "", f"{seconds:.3g}", f"{peak:.0f} MB")]


def yaml_twin() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "twin.yaml")
        path.write_text(
            "{linear: 0.01*lap, drift: u - u^3, diffusion: (1 - u)/(1 + u^2), "
            "noise: {eigenvalues: j^-2}}"
        )
        written = make_problem(read_yaml(path))
    twin = ts.problems.reaction_diffusion()
    twin.drift = ts.PointwiseDrift(lambda t, x, u: u - u**3)
    options = {"modes": 32, "steps": 2048, "paths": 64, "quadrature": "collocation"}
    timings = race(
        {
            name: lambda p=problem: ts.solve(p, ts.DFMM(), **options).coefficients
            for name, problem in (("Python", twin), ("YAML", written))
        }
    )
    torch.testing.assert_close(timings["Python"].result, timings["YAML"].result)
    return speedups("an equation and its YAML twin, N=32, M=2048, 64 paths", timings)


def one_large_path() -> list[Row]:
    problem = ts.problems.reaction_diffusion()

    def work(threads: int) -> None:
        torch.set_num_threads(threads)
        ts.solve(problem, ts.DFMM(), modes=2**17 - 1, steps=32, quadrature="collocation")

    timings = race({"two threads": lambda: work(2), "one thread": lambda: work(1)}, 3)
    return speedups("`reaction_diffusion`, N=2¹⁷−1, M=32, one path", timings)
