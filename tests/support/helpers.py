import csv
import signal
import sys

import numpy as np
import pytest
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra

import torchspde as ts
from torchspde._app.main import main

MILSTEIN_TYPES = [ts.CDFM(), ts.DFMM(), ts.Milstein(), ts.RKS()]
EULERS = [ts.ExponentialEuler(), ts.LinearImplicitEuler()]
SCHEMES = MILSTEIN_TYPES + EULERS
PAPER_PROBLEMS = [
    "heat_exact",
    "linear_operator",
    "mixed_bases",
    "nonlinear_operator",
    "reaction_diffusion",
]


def equation(**changes):
    parts = {
        "basis": ts.Dirichlet(),
        "linear": ts.Laplacian(0.01),
        "drift": ts.PointwiseDrift(lambda t, x, u: 1 - u),
        "diffusion": ts.PointwiseDiffusion(lambda t, x, u: (1 - u) / (1 + u**2)),
        "noise": ts.QWiener(lambda j: j**-2.0),
    }
    return ts.SPDE(**parts | changes)


def final(problem, scheme=None, **options):
    options = {"modes": 6, "steps": 8, "paths": 3, "compile": False} | options
    return ts.solve(problem, scheme or ts.CDFM(), **options).coefficients[:, -1]


def _draw_figures_once(patch):
    """Laying a figure out and copying it for TensorBoard take several more renderings."""
    blank = np.zeros((3, 1, 1), np.uint8)
    patch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda figure: None)
    patch.setattr("torch.utils.tensorboard.writer.figure_to_image", lambda *arguments: blank)


def command(*arguments, polished=False):
    """Run `torchspde` in this process. A traceback fails the test; an exit raises SystemExit.

    Every figure is rendered and saved, but only `polished` ones look as a user's do.
    """
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["torchspde", *map(str, arguments)])
        patch.setenv("HYDRA_FULL_ERROR", "0")
        if not any("hydra" in argument for argument in sys.argv):
            # Hydra would compose the whole config a second time, only to find hydra.mode unset.
            patch.setattr(Hydra, "get_mode", lambda *arguments, **options: None)
        if not polished:
            _draw_figures_once(patch)
        try:
            main()
        finally:
            signal.signal(signal.SIGTERM, handler)
            GlobalHydra.instance().clear()


def refusal(*arguments):
    with pytest.raises(SystemExit) as stop:
        command(*arguments)
    message = stop.value.code
    assert message.startswith("error: ") and len(message) < 600
    return message


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def errors(folder):
    return [float(row["error"]) for row in rows(folder / "results.csv")]
