"""How torchspde's own time and memory grow."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchspde as ts
from torchspde._app.config.objects import make_problem
from torchspde._app.config.text import read_yaml

from .timing import Row, in_new_process, peak_megabytes, race, reset_peak, speedups, verdict

_SMALL_SOLVE = """
import sys, time, torch
start = time.perf_counter()
import torchspde as ts
solution = ts.solve(ts.problems.reaction_diffusion(), ts.DFMM(), modes=16, steps=64, paths=10)
assert not solution.compiled and "torch._inductor" not in sys.modules
print(time.perf_counter() - start)
"""


def startup() -> list[Row]:
    command = [sys.executable, "-c", _SMALL_SOLVE]
    seconds = min(float(subprocess.check_output(command)) for _ in range(2))
    work = "a small solve in a new process"
    return [Row(work, "after `import torch`", f"{seconds:.2f}", "", "", verdict(seconds, 1, False))]


def measure_growth() -> dict[str, tuple[float, float]]:
    problem, sizes = ts.problems.linear_operator(), {"base": (2048, 2048)}
    sizes |= {"ten times the steps": (20480, 2048), "ten times the paths": (2048, 20480)}

    def work(steps: int, paths: int) -> None:
        ts.solve(
            problem, ts.CDFM(), modes=32, noise_modes=11, steps=steps, paths=paths, compile=True
        )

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
        rows.append(
            Row("", name, f"{longer:.3g}", "", figure, verdict(longer / seconds, 11, False))
        )
    return rows


def transforms() -> list[Row]:
    """2(N + 1) is the FFT's length: 1021 and 4093 are prime, and 4097 = 17·241."""
    problem, paths, steps, rows = ts.problems.reaction_diffusion(), 16, 64, []
    for modes in (255, 512, 1020, 1023, 2048, 4092, 4095, 4096):
        options = {"steps": steps, "paths": paths, "quadrature": "collocation", "compile": False}
        timing = race(
            {"": lambda n=modes, o=options: ts.solve(problem, ts.DFMM(), modes=n, **o)}, 2
        )[""]
        each = timing.warm / (steps * paths * modes * math.log2(modes)) * 1e9
        work = "" if rows else f"`reaction_diffusion`, eager, M={steps}, {paths} paths"
        rows.append(Row(work, f"N={modes}", f"{timing.warm:.3g}", "", f"{each:.1f} ns per N log₂N"))
    return rows


def measure_cube() -> tuple[float, float]:
    problem = ts.SPDE(
        basis=ts.Box(*[ts.Periodic()] * 3),
        linear=ts.Laplacian(4e-4),
        drift=ts.PointwiseDrift(lambda u: u - u**3),
        diffusion=ts.AdditiveDiffusion(0.1),
        noise=ts.QWiener(ts.spectra.Matern(0.05)),
    )
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=64, steps=16, paths=8, compile=False)
    return solution.seconds, peak_megabytes()


def cube() -> list[Row]:
    seconds, peak = in_new_process("scaling", "measure_cube")
    work = "3D Allen–Cahn, 64³, 8 paths, M=16, galerkin"
    return [Row(work, "eager", f"{seconds:.3g}", "", f"{peak:.0f} MB", verdict(peak, 2000, False))]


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
    rows = []
    for compiled in (False, True):
        options = {
            "modes": 32,
            "steps": 512,
            "paths": 64,
            "quadrature": "collocation",
            "compile": compiled,
        }
        works = {
            p: lambda p=p, o=options: ts.solve(p, ts.DFMM(), **o).coefficients
            for p in (twin, written)
        }
        timings = race(dict(zip(("Python", "YAML"), works.values(), strict=True)), 9)
        torch.testing.assert_close(timings["Python"].result, timings["YAML"].result)
        work = f"an equation and its YAML twin, {'compiled' if compiled else 'eager'}"
        first, second = speedups(work, timings, {})
        ratio = timings["YAML"].warm / timings["Python"].warm
        rows += [first, second._replace(figure=f"{ratio:.2f}×", target=verdict(ratio, 1.2, False))]
    return rows
