"""Draw each scheme's error against its seconds, for each kind of noise.

Run it as `PYTHONPATH=scripts python -m benchmarks.scheme_chart [FILE]`.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import torchspde as ts
from torchspde._display.style import COLOURS

from .schemes import distance, solver, three_modes

TIMED_PATHS, ERROR_PATHS = 2048, 96
STEPS = (16, 64, 256, 1024)
# A scheme of order 1 or less needs the longer reference.
SHORT, LONG = 2**12, 2**13
EULER, DFMM, CDFM, DFM = ts.ExponentialEuler(), ts.DFMM(), ts.CDFM(), ts.DFM()
STRANG, WAGNER_PLATEN, ETDRK4 = ts.Strang(), ts.WagnerPlaten(), ts.ETDRK4()
VARIANCE = ts.ExponentialEuler(exact_variance=True)
CONVOLUTION = ts.ExponentialEuler(exact_convolution=True)
STYLES = {
    EULER: (COLOURS[6], "o-"),
    VARIANCE: (COLOURS[6], "s--"),
    CONVOLUTION: (COLOURS[6], "^:"),
    DFMM: (COLOURS[0], "o-"),
    CDFM: (COLOURS[5], "o-"),
    DFM: (COLOURS[4], "o-"),
    STRANG: (COLOURS[2], "o-"),
    WAGNER_PLATEN: (COLOURS[1], "o-"),
    ETDRK4: (COLOURS[3], "o-"),
}


class Panel(NamedTuple):
    """The last of the `schemes` also solves the reference, with `finest` steps."""

    title: str
    problem: ts.SPDE
    schemes: list[ts.Stepper]
    finest: int
    sizes: dict[str, Any]


def _allen_cahn(sigma: float, noise: Any, linear: str = "0.01*lap") -> ts.SPDE:
    return ts.equation(
        boundary="dirichlet",
        linear=linear,
        drift="4*(u - u^3)",
        diffusion=sigma,
        noise=noise,
        initial="0.5*sin(2*pi*x)",
    )


def panels() -> list[Panel]:
    smooth, grid = {"eigenvalues": "j^-4"}, {"modes": 32, "quadrature": "collocation"}
    additive = [EULER, STRANG, ETDRK4, WAGNER_PLATEN]
    return [
        Panel("small, additive", _allen_cahn(1e-5, smooth), additive, LONG, grid),
        Panel("smooth, additive", _allen_cahn(0.5, smooth), additive, SHORT, grid),
        Panel(
            "white, additive",
            _allen_cahn(0.5, "white", "lap"),
            [EULER, VARIANCE, WAGNER_PLATEN, CONVOLUTION],
            LONG,
            grid,
        ),
        Panel(
            "pointwise",
            ts.problems.reaction_diffusion(),
            [EULER, DFMM, STRANG, WAGNER_PLATEN],
            SHORT,
            grid,
        ),
        Panel(
            "general, commuting",
            ts.problems.linear_operator(),
            [EULER, CDFM, STRANG],
            2 * LONG,
            {"modes": 32, "noise_modes": 11},
        ),
        Panel("not commuting", three_modes(), [EULER, CDFM, STRANG, DFM], LONG, {"modes": 3}),
    ]


def measure(panel: Panel, scheme: ts.Stepper, truth: Any) -> tuple[list[float], list[float]]:
    final, seconds = solver(panel.problem, **panel.sizes, compile=True), []
    options = {"paths": ERROR_PATHS, "noise_steps": panel.finest}
    errors = [distance(final(scheme, steps, **options), truth) for steps in STEPS]
    for steps in STEPS:
        times = []
        for _ in range(2):
            start = time.perf_counter()
            final(scheme, steps, paths=TIMED_PATHS)
            times.append(time.perf_counter() - start)
        seconds.append(min(times))
    return seconds, errors


def draw(file: Path) -> None:
    figure, lines = Figure((10, 7), layout="constrained"), {}
    for axes, panel in zip(figure.subplots(2, 3).flat, panels(), strict=True):
        final = solver(panel.problem, **panel.sizes, paths=ERROR_PATHS)
        truth = final(panel.schemes[-1], panel.finest)
        for scheme in panel.schemes:
            seconds, errors = measure(panel, scheme, truth)
            colour, marks = STYLES[scheme]
            (lines[scheme],) = axes.loglog(seconds, errors, marks, color=colour, markersize=4)
            points = (f"{e:.1e} in {s:.3f} s" for s, e in zip(seconds, errors, strict=True))
            print(f"{panel.title:19} {scheme!r:41}", *points, sep="  ", flush=True)
        axes.set(title=panel.title, xlabel="seconds", ylabel="strong error in time")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set_xlim(4e-3, 1.5)
        axes.grid(alpha=0.3)
    labels = [repr(scheme).removesuffix("()") for scheme in STYLES]
    figure.legend([lines[s] for s in STYLES], labels, loc="outside lower center", ncols=3)
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    # The last panel shows what that warning is about.
    warnings.filterwarnings("ignore", "The noise does not commute")
    default = Path(__file__).parents[2] / "docs" / "images" / "schemes.png"
    draw(Path(sys.argv[1]) if len(sys.argv) > 1 else default)
