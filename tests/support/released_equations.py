"""The equations whose keys, folders, pickles and results a release leaves in tests/stored.

`python tests/support/released_equations.py FOLDER` records them. It uses public names only, so it
also runs on the release itself. Keys hash the code of the functions here: add cases, and leave the
existing ones as they are.
"""

import contextlib
import functools
import json
import os
import pickle
import shutil
import signal
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import yaml
from helpers import command

import torchspde as ts

CONF = Path(ts.__file__).parents[1] / "conf"
GALLERY = [
    *("allen_cahn_2d", "burgers", "cahn_hilliard", "disc", "fitzhugh_nagumo", "heat_3d", "kdv"),
    *("kpz", "model_b", "navier_stokes_2d", "phi42", "schroedinger", "two_layer_rod", "wave"),
]
RECIPES = ["phi41", "spdebench_kdv", "spdebench_kpz", "spdebench_phi42", "spdebench_wave"]
PAPER = ["heat_exact", "linear_operator", "mixed_bases", "nonlinear_operator", "reaction_diffusion"]
SIZES = {"modes": 5, "steps": 4, "save_every": 1, "paths": 2, "compile": False}


class Case(NamedTuple):
    problem: Any
    scheme: Any
    options: dict
    functionals: dict


def _case(problem, scheme=None, functionals=None, **options):
    return Case(problem, scheme or ts.ExponentialEuler(), SIZES | options, functionals or {})


def _typed(scheme=None, functionals=None, options=None, **keys):
    defaults = {"linear": "0.1*lap", "initial": "1 + sin(2*pi*x)/2", "t_final": 0.02}
    noise = {"noise": {"eigenvalues": "j^-2"}} if "diffusion" in keys else {}
    return _case(ts.equation(**defaults | noise | keys), scheme, functionals, **options or {})


def _shipped(name):
    keys = yaml.safe_load((CONF / "problem" / f"{name}.yaml").read_text("utf-8"))
    keys = {key: value for key, value in keys.items() if key != "defaults"} | {"t_final": 0.01}
    if name == "disc":
        keys["domain"] = {"mesh": "disc", "refine": 2}
    return _case(ts.equation(**keys))


def _learned(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def _table():
    return ts.Table([0.0, 0.3, 1.0], [1.0, 2.0, 0.5])


def _legendre():
    x, weights = np.polynomial.legendre.leggauss(12)
    n = np.arange(6)
    functions = np.polynomial.legendre.legvander(x, 5) * np.sqrt(n + 0.5)
    # Rounded, so that the key does not depend on the last bit of a library's result.
    return ts.Eigenbasis(*(a.round(11) for a in (x, weights, functions)), -n * (n + 1))


def cubic(u):
    return u - u**3


def bounded(t, x, u):
    return torch.cos(u + t + x)


def slope_squared(u, slope):
    return u * slope**2


def coupled(u):
    return u[1] / 4, u[0] * u[1] / 4


def wave_number(x):
    return torch.sin(torch.pi * x)


def inverse_square(j):
    return j**-2.0


def entries(y, i, j):
    return y[:, :, None] / (i**2 + j**2)


def weights(i, j):
    return 1 / (i**2 + j**2)


def decay(y):
    return -y


def dispersive(lap, dx):
    return lap / 10 - dx**3 / 100


def shifted(lap):
    return -((1 + lap / 50) ** 2)


def heated(t):
    return t.sin()


def graded(x):
    return 1 + x


def first_coefficient(solution):
    return solution.coefficients[..., 0]


def holding(held, solution):
    return solution.coefficients[..., 0]


def is_large(t, x, u):
    return (u.abs() > 1.2).any(-1)


class Damped(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = _learned(0.5)

    def forward(self, u):
        return -self.rate * u


class OwnStepper(ts.Stepper):
    def step(self, state, dW):
        B = self.B
        noise = B.project(B.times(B(state.t, B.argument(state)), dW))
        return self.propagate(state.y + self.h * self.F(state) + noise)

    def evaluations(self, n, k, pointwise):
        return ts.Evaluations(drift=n, diffusion=n, normals=k)


class OwnDiffusion(ts.PointwiseDiffusion):
    def __init__(self):
        super().__init__(bounded)
        self.label = "mine"


class OwnProblem(ts.SPDE):
    def __init__(self):
        super().__init__(ts.Neumann(), ts.Laplacian(0.1), None, OwnDiffusion(), ts.ScalarWiener())


def _parts(scheme=None, functionals=None, options=None, **changes):
    parts = {
        "basis": ts.Dirichlet(),
        "linear": ts.Laplacian(0.1),
        "drift": ts.PointwiseDrift(cubic),
        "diffusion": ts.PointwiseDiffusion(bounded),
        "noise": ts.QWiener(inverse_square),
        "initial": wave_number,
        "t_final": 0.05,
    }
    return _case(ts.SPDE(**parts | changes), scheme, functionals, **options or {})


def _holding_results():
    """Functionals that hold a solution, a dataset or a solver, whose contents the key covers."""
    # With nothing to move them from 0, these solutions are the same on every processor.
    still = ts.equation(boundary={"left": {"value": "0*t"}, "right": {"robin": [1, 1, 0]}})
    sizes, scheme = {"modes": 3, "steps": 2, "compile": False}, ts.ExponentialEuler()
    held = {
        "a": ts.solve(ts.equation(), scheme, **sizes),
        "b": ts.solve(still, scheme, **sizes),
        "c": ts.ml.SPDEDataset(still, scheme, samples=2, saves=2, **sizes),
        "d": ts.Solver(still, scheme, **sizes),
    }
    return _parts(functionals={n: functools.partial(holding, h) for n, h in held.items()})


RING = {"boundary": "periodic"}
TORUS = {"boundary": ["periodic"] * 2, "initial": "1 + sin(2*pi*x)*cos(2*pi*y)/2"}
PAIR = {"fields": ["u", "v"], "initial": {"u": "sin(2*pi*x)", "v": "1 + cos(2*pi*x)"}}
DISC = {"domain": {"mesh": "disc", "refine": 2}, "initial": "1 - x^2 - y^2"}
EXACT = {"exact_variance": True}
COLLOCATION = {"quadrature": "collocation"}
FUNCTIONALS = {"a": "u^2 + dx(u)^2", "b": "sqrt(integral(u^2))", "c": "x*t*invlap(u)"}
MATERN = {"spectrum": "matern", "length_scale": 0.2}

FORMULAS = {
    "heat": lambda: _typed(),
    "affine": lambda: _typed(ts.DFMM(), drift="1 - u", diffusion="0.5*u", noise="scalar"),
    "affine_collocation": lambda: _typed(
        ts.CDFM(), options=COLLOCATION, drift="x - 2*u", diffusion="u/2", noise="scalar"
    ),
    "affine_walls": lambda: _typed(
        ts.Milstein(), boundary={"value": "1 + t"}, drift="1 - u", diffusion="u", noise="scalar"
    ),
    "affine_tamed": lambda: _typed(ts.RKS(tamed=True), drift="3 - u", diffusion="1 + u"),
    "functions": lambda: _typed(
        ts.DFMM(), drift="tanh(u) + max(u, 0.5) - abs(u)^2 + erf(t*x)", diffusion="cos(u)"
    ),
    "choices": lambda: _typed(
        drift="where(u > 1, sqrt(u), 0) + (0.2 < x < 0.8)*heaviside(u) + (not u < 0 or t > 1)"
    ),
    "advection": lambda: _typed(ts.ETDRK4(), drift="-u*u_x + dx(dx(u))/50 + u_xx*u/50"),
    "flux": lambda: _typed(drift="-0.5*dx(u^2) + lap(u^3)/100 - t*dx(x*u)"),
    "flux_collocation": lambda: _typed(
        options=COLLOCATION, boundary="neumann", drift="-dx(u^2) + lap(u^3)/100"
    ),
    "thin_film": lambda: _typed(**RING, drift="-dx(u^3*u_xxx)/1000"),
    "inverse": lambda: _typed(drift="u*invlap(dx(u)) + dx(invlap(u))"),
    "vorticity": lambda: _typed(**TORUS, drift="dy(invlap(u))*u_x - dx(invlap(u))*u_y + u_xy/9"),
    "integral": lambda: _typed(drift="u*integral(u^2) - dx(u*integral(x*u_x))"),
    "wick": lambda: _typed(
        ts.ExponentialEuler(**EXACT),
        {"a": "wick(u^2)"},
        **RING,
        drift="-wick(u^3) + wick(dx(u)^2)/9",
        noise="white",
    ),
    "wick_walls": lambda: _typed(
        ts.ExponentialEuler(**EXACT), drift="dx(wick(u^2))", diffusion=0.5, noise="white"
    ),
    "parameters": lambda: _typed(
        parameters={"a": 2, "b": "a^2", "c": torch.tensor(0.5, dtype=torch.float64), "d": "2*c"},
        linear="c*lap/5",
        drift="b*u - d",
        diffusion="c",
    ),
    "learned": lambda: _typed(
        parameters={"a": _learned(0.5), "b": "2*a"},
        linear="a*lap/5",
        drift="b*u",
        diffusion="a",
        noise={"spectrum": "matern", "length_scale": "a/2"},
    ),
    "tables": lambda: _typed(
        parameters={"g": _table()}, drift="g*u", diffusion="g", initial=_table()
    ),
    "table_by_field": lambda: _typed(
        fields=["u", "v"], initial={"u": {"x": [0, 1], "values": [1, 2]}, "v": "x"}
    ),
    "fractional": lambda: _typed(linear="-(-lap)^0.75/9 - 1", noise="white"),
    "anisotropic": lambda: _typed(**TORUS, linear="u_xx/9 + u_yy/90 + u_xy/90 - u_x"),
    "dispersive": lambda: _typed(**RING, linear="-u_xxx/99 - dx(u)/(1 - lap)"),
    "wave": lambda: _typed(
        ts.Strang(), **PAIR, linear={"u": "v", "v": "lap(u)"}, diffusion={"v": "sin(u)"}
    ),
    "system": lambda: _typed(
        ts.DFMM(),
        **PAIR,
        boundary={"u": "dirichlet", "v": "neumann"},
        drift={"u": "v - u", "v": "-dx(u*v)"},
        diffusion={"u": "u*v/4", "v": 0.1},
    ),
    "layers": lambda: _typed(linear="dx(where(x < 0.5, 1, 0.5)*dx(u))/9 - x^2*u", drift="dx(u^2)"),
    "complex": lambda: _typed(
        ts.Strang(),
        {"a": "abs(u)^2"},
        **RING,
        complex=True,
        linear="i*lap/9",
        drift="i*abs(u)^2*u + conj(u)",
        diffusion="i*u",
        initial="exp(2*pi*i*x)",
    ),
    "complex_noise": lambda: _typed(
        ts.CDFM(), complex=True, diffusion="u/2", noise={"spectrum": "white", "complex": True}
    ),
    "complex_additive": lambda: _typed(complex=True, noise={"spectrum": "white", "complex": True}),
    "complex_walls": lambda: _typed(complex=True, boundary={"value": "i*t + 1"}, drift="i*u"),
    "noise_in_x": lambda: _typed(ts.ExponentialEuler(**EXACT), diffusion="1 + x"),
    "noise_in_t": lambda: _typed(ts.WagnerPlaten(), diffusion="1 + t*x"),
    "conserved": lambda: _typed(ts.CDFM(), boundary="neumann", diffusion="dx(u*dW)/9"),
    "conserved_additive": lambda: _typed(ts.Milstein(), **RING, diffusion="dx(dW)/9"),
    "divergence": lambda: _typed(**TORUS, diffusion="div(u*dW)/9", noise=MATERN),
    "transport": lambda: _typed(
        ts.Strang(), **RING, diffusion="0.1*dx(u)*dW", noise="scalar", calculus="stratonovich"
    ),
    "shared": lambda: _typed(ts.CDFM(), **PAIR, diffusion={"u": "u*dW", "v": "v*dW_u"}),
    "shared_sum": lambda: _typed(ts.DFM(), **PAIR, diffusion={"u": "v*dW", "v": "dW - u*dW_u"}),
    "correlated": lambda: _typed(
        ts.DFMM(), **PAIR, diffusion={"u": "u", "v": "v"}, correlation=[[1, 0.5], [0.5, 1]]
    ),
    "stratonovich": lambda: _typed(ts.Milstein(), diffusion="sin(u)", calculus="stratonovich"),
    "shells": lambda: _typed(**TORUS, noise={"eigenvalues": "(k <= 2*pi)/(1 + k)"}),
    "spectra": lambda: _typed(
        **PAIR,
        noise={
            "u": {"spectrum": "gaussian", "length_scale": 0.2},
            "v": {"spectrum": "power_law", "exponent": 2, "basis": "neumann"},
        },
    ),
    "convolution": lambda: _typed(
        ts.ExponentialEuler(exact_convolution=True), drift="-u", noise={"eigenvalues": [1, 0.5]}
    ),
    "random_start": lambda: _typed(initial={"random": MATERN, "mean": "x"}),
    "listed_start": lambda: _typed(initial={"coefficients": [1, 0.5]}, boundary_values=[1, 2]),
    "grid_start": lambda: _typed(initial={"values": [0, 1, 3, 0], "ends": True}),
    "robin": lambda: _typed(
        parameters={"a": _learned(2.0)},
        domain=[-1, 1],
        boundary={"left": {"value": "sin(t)"}, "right": {"robin": ["a", 1, 0.5]}},
        drift="u*u_x",
        noise="white",
    ),
    "flux_wall": lambda: _typed(boundary={"flux": "t/9"}, drift="-0.5*dx(u) - dx(u^2)/9"),
    "plate": lambda: _typed(
        boundary={"x": {"left": {"value": "sin(pi*y)"}, "right": {"slope": 0}}, "y": "neumann"},
        drift="-dy(u^2)",
    ),
    "mesh": lambda: _typed(
        functionals={"a": "u_x^2"}, **DISC, boundary={"value": "x"}, drift="u*u_x - dy(u^2)"
    ),
    "mesh_noise": lambda: _typed(**DISC, boundary="neumann", diffusion="div(dW)/9", noise=MATERN),
    "eigenbasis": lambda: _typed(domain=_legendre(), drift="u - u^3", diffusion="u/2"),
    "functionals": lambda: _typed(functionals=FUNCTIONALS, noise="white"),
    "stop": lambda: _typed(options={"stop": "abs(u) > 1.5 or integral(u) < 0"}, noise="white"),
}
PARTS = {
    "pointwise": lambda: _parts(ts.DFMM(), {"a": first_coefficient}, {"stop": is_large}),
    "affine": lambda: _parts(
        ts.RKS(),
        drift=ts.AffineDrift(wave_number, -1),
        diffusion=ts.ProportionalDiffusion(0.5),
        noise=ts.ScalarWiener(),
    ),
    "additive": lambda: _parts(ts.LinearImplicitEuler(), diffusion=ts.AdditiveDiffusion(graded)),
    "general": lambda: _parts(
        ts.Milstein(), drift=ts.GeneralDrift(decay), diffusion=ts.GeneralDiffusion(entries)
    ),
    "separable": lambda: _parts(ts.CDFM(), diffusion=ts.SeparableDiffusion(weights, torch.sin)),
    "differential": lambda: _parts(
        basis=ts.Periodic(),
        linear=ts.Symbol(dispersive),
        drift=[ts.PointwiseDrift(slope_squared, ["dx invlap"], "dx"), ts.AffineDrift(1)],
        diffusion=ts.DifferentialDiffusion(slope_squared, ["dx"], "dx"),
        initial=ts.Coefficients([0.5, 0.1]),
    ),
    "system": lambda: _parts(
        ts.WagnerPlaten(),
        basis=ts.Box(ts.Periodic(2.0, origin=-1.0), ts.Neumann()),
        linear=[ts.LaplacianFunction(shifted), ts.Laplacian(0.01, 2, -1)],
        drift=ts.PointwiseDrift(coupled),
        diffusion=ts.PointwiseDiffusion(coupled),
        noise=[ts.QWiener(ts.spectra.Matern(0.3)), ts.QWiener(ts.spectra.Radial(graded))],
        initial=ts.GaussianField(ts.spectra.Gaussian(0.3), 1.0),
        fields=2,
    ),
    "segment": lambda: _parts(
        basis=ts.Segment(0, 1, ts.Value(heated), ts.Flux(0.5), diffusivity=graded)
    ),
    "mesh": lambda: _parts(
        basis=ts.Mesh.l_shape(refine=2, wall=ts.Robin(1, 1, 0.5)),
        diffusion=ts.AdditiveDiffusion(0.5),
        initial=1.0,
    ),
    "module": lambda: _parts(drift=ts.PointwiseDrift(Damped()), initial=ts.GridValues([1.0, 2.0])),
    "holding": _holding_results,
    "subclasses": lambda: _case(OwnProblem(), OwnStepper()),
}
CASES = {
    **{f"shipped-{name}": lambda name=name: _shipped(name) for name in GALLERY + RECIPES},
    **{f"paper-{n}": lambda n=n: _case(getattr(ts.problems, n)(), ts.CDFM()) for n in PAPER},
    "paper-noncommuting": lambda: _case(ts.problems.noncommuting_operator(), ts.DFM()),
    **{f"formula-{name}": make for name, make in FORMULAS.items()},
    **{f"parts-{name}": make for name, make in PARTS.items()},
}


@contextlib.contextmanager
def quietly():
    """The runs are too coarse to be accurate, and may say so."""
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", ts.SPDEWarning)
        yield


def solve(case, problem=None):
    return ts.solve(problem or case.problem, case.scheme, **case.options)


def simulate(case, folder, progress=None):
    options = case.options | {"output_dir": folder, "progress": progress}
    return ts.simulate(case.problem, case.scheme, functionals=case.functionals, **options)


def numbers_of(statistics):
    """What a simulation found, as one array."""
    summaries = [statistics.field, *statistics.functionals.values()]
    return np.concatenate([np.ravel(part) for s in summaries for part in (s.mean, s.variance)])


def run_gallery(name, folder, *arguments):
    sizes = ["modes=5", "noise_modes=5", "steps=2", "task.saves=2", "problem.t_final=0.01"]
    sizes += ["+problem.domain.refine=2"] * (name == "disc")
    quick = ["task.estimate_errors=false", "compile=false", "cache_dir=null"]
    command(f"experiment={name}", *sizes, *quick, f"output_dir={folder}", *arguments)


def results():
    """One of each kind of thing that a user may have pickled, other than problems and solutions."""
    problem, scheme = FORMULAS["functions"]().problem, ts.DFMM()
    sizes = {"modes": 4, "steps": 8, "compile": False}
    solver = ts.Solver(problem, scheme, **sizes)
    solver()
    return {
        "solver": solver,
        "statistics": ts.simulate(problem, scheme, paths=3, functionals={"a": "u^2"}, **sizes),
        "study": ts.convergence_study(
            problem, scheme, modes=4, steps=[2, 4], paths=3, compile=False
        ),
        "estimate": ts.estimate_errors(problem, scheme, **sizes),
        "expectation": ts.expectation(problem, scheme, "u", 0.1, compile=False),
        "assumptions": ts.check_assumptions(problem),
        "dataset": ts.ml.SPDEDataset(problem, scheme, samples=2, saves=2, **sizes),
        "brownian": ts.BrownianPath(3),
        "schemes": [ts.ETDRK4(), ts.Strang(), ts.Milstein(), ts.ExponentialEuler(**EXACT)],
    }


def _interrupt_halfway(share, name):
    if share >= 0.5:
        os.kill(os.getpid(), signal.SIGINT)


def _record_case(name, case, work):
    solution = solve(case)
    (work / "pickles" / name).write_bytes(pickle.dumps((case.problem, solution)))
    found = simulate(case, work / "finished")
    identity = json.loads((work / "finished" / "run.json").read_text())["identity"]
    shutil.rmtree(work / "finished")
    with contextlib.suppress(ts.Interrupted):
        simulate(case, work / "folders" / name, _interrupt_halfway)
    arrays = {
        f"{name} coefficients": solution.coefficients.numpy(),
        f"{name} values": solution.values()[:, -1].numpy(),
        f"{name} statistics": numbers_of(found),
    }
    keys = {part: content["digest"] for part, content in identity["contents"].items()}
    return arrays, keys | {"state_dict": list(case.problem.state_dict())}


def record(target):
    arrays, keys = {}, {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), quietly():
        work = Path("record")
        (work / "pickles").mkdir(parents=True)
        for name, make in CASES.items():
            found, keys[name] = _record_case(name, make(), work)
            arrays |= found
        for name in GALLERY:
            run_gallery(name, work / "gallery" / name, "paths=2")
            run_gallery(name, "larger", "paths=3")
            arrays[f"gallery-{name}"] = numbers_of(ts.load("larger"))
            shutil.rmtree("larger")
        made = results()
        arrays["solver"] = made["solver"]().coefficients.numpy()
        for name, result in made.items():
            (work / "pickles" / name).write_bytes(pickle.dumps(result))
        for path in [*work.glob("*/*/figures"), *work.glob("*/*/tensorboard")]:
            shutil.rmtree(path)
        for path in work.rglob(".lock"):
            path.unlink()
        target.mkdir(exist_ok=True)
        shutil.make_archive(str(target / "files"), "xztar", work)
    np.savez_compressed(target / "results.npz", **arrays)
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in keys.items())
    (target / "keys.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    # Imported by name, since pickles record the module of each function.
    import released_equations

    released_equations.record(Path(sys.argv[1]).resolve())
