"""The runs that are pinned in tests/stored. `python stored_runs.py FOLDER` writes them anew."""

import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from helpers import PAPER_PROBLEMS, command, equation

import torchspde as ts

SIMULATION = """\
task: {name: simulate, saves: 4, keep_paths: 2, functionals: {energy: c*u^2 + dx(v)^2}}
modes: 4
steps: 16
paths: 3
problem:
  boundary: periodic
  fields: [u, v]
  parameters: {nu: 0.1, c: 2}
  linear: {u: nu*lap, v: lap}
  drift: {u: v - u*dx(u), v: -u + lap(u^3)/100}
  diffusion: {u: 0.2*u, v: 0.1}
  noise: {spectrum: matern, length_scale: 0.3}
  initial: {u: sin(2*pi*x)}
  t_final: 0.25
"""
_DATA = """\
modes: 4
steps: 8
problem:
  parameters: {nu: 0.1, sigma: 0.5}
  linear: nu*lap
  drift: u - u^3
  diffusion: sigma
  noise: white
  initial: sin(pi*x)
"""
_DATASET = "name: dataset, saves: 2, formats: [mat], splits: {train: 3, valid: 2, test: 0}"
CONFIGS = {
    "simulation": SIMULATION,
    "dataset": f"task: {{{_DATASET}}}\n{_DATA}",
    "varied": f"task: {{{_DATASET}, vary: {{sigma: [0.5, 1.5]}}}}\n{_DATA}",
    "training": "task: {name: train, saves: 2, epochs: 4, splits: {train: 8, valid: 2, test: 2}}\n"
    + _DATA,
}
NETWORK = ["~task.model", "+task.model={_target_:torch.nn.Conv2d,kernel_size:1}"]


def run(name, folder, *arguments):
    if name == "study":
        sizes = {"modes": [2, 4], "steps": [4, 16], "paths": 3, "compile": False}
        places = {"output_dir": folder, "cache_dir": folder / "cache"}
        ts.convergence_study(equation(), ts.DFMM(), **sizes, **places)
        return
    file = folder.with_suffix(".yaml")
    file.write_text(CONFIGS[name])
    extra = NETWORK if name == "training" else ["task.estimate_errors=false"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder.parent)
        where = [f"output_dir={folder.name}", "cache_dir=null", "compile=false"]
        command(f"config={file.name}", *extra, *where, *arguments)


def grow(folder, steps, *arguments):
    """The simulation with the same step, to a later end."""
    run("simulation", folder, f"problem.t_final={steps / 64}", f"steps={steps}", *arguments)


def problems():
    """One of each kind of part, by name."""
    general = {"drift": ts.GeneralDrift(lambda y: -y), "initial": ts.GridValues([1.0, 2.0])}
    general["diffusion"] = ts.GeneralDiffusion(lambda y, i, j: y / (i + j))
    box = {"basis": ts.Box(ts.Periodic(2.0), ts.Neumann()), "linear": ts.LaplacianFunction(abs)}
    box |= {"noise": ts.QWiener(ts.spectra.Gaussian(0.2)), "diffusion": ts.AdditiveDiffusion(0.5)}
    flux = ts.PointwiseDrift(lambda u, slope: torch.sin(u) * slope, ["dx"], "dx")
    return {name: getattr(ts.problems, name)() for name in PAPER_PROBLEMS} | {
        "general": equation(**general),
        "box": equation(**box, initial=ts.GaussianField(ts.spectra.White(), 1.0)),
        "flux": equation(basis=ts.Dirichlet(2.0, 1.0), drift=[flux], calculus="stratonovich"),
    }


class OwnScheme(ts.Milstein):
    def __init__(self):
        super().__init__()
        self._weight = 2


SCHEMES = [ts.CDFM(), ts.DFMM(tamed=True), ts.RKS(), ts.Milstein(), OwnScheme()]
SCHEMES += [ts.ExponentialEuler(exact_variance=True), ts.LinearImplicitEuler()]


def _stop_early(name, folder):
    """Interrupt the run at a call that comes part of the way through."""
    owner, method, call = {
        "study": (ts._jobs.solving.ResumableSolve, "record", 5),
        "simulation": (ts._jobs.solving.ResumableSolve, "record", 3),
        "training": (torch.optim.Adam, "zero_grad", 3),
    }.get(name, (ts.ml.SPDEDataset, "batch", 2))
    original, calls = getattr(owner, method), []

    def counted(*arguments):
        calls.append(method)
        if len(calls) == call:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises((SystemExit, ts.Interrupted)):
        patch.setattr(owner, method, counted)
        run(name, folder)


if __name__ == "__main__":
    root = Path(sys.argv[1]).resolve()
    root.mkdir(exist_ok=True)
    for name in ("study", *CONFIGS):
        run(name, root / f"{name}-finished")
        _stop_early(name, root / f"{name}-unfinished")
    grow(root / "grown", 16)
    grow(root / "grown", 24, "task.estimate_errors=true")
    for path in [*root.glob("*/figures"), *root.glob("*/tensorboard")]:
        shutil.rmtree(path)
    for path in [*root.glob("*.yaml"), *root.glob("*/.lock")]:
        path.unlink()
