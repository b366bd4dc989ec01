"""How often the stated 95% intervals hold the truth, over many seeds of real solves.

Run `python scripts/interval_coverage.py [seeds]`. It takes some minutes, and fails if an interval
misses in silence for more than a tenth of the seeds, beyond chance.
"""

import sys

import numpy as np
import torch
from scipy import stats

import torchspde as ts
from torchspde._ensembles import moments
from torchspde._studies import fitting

PATH_COUNTS, TRUTH_PATHS = (4, 16, 100, 1000), 400_000
LEVELS, STUDY_PATHS = np.array([8, 16, 32, 64]), 100


def final(problem: ts.SPDE, scheme: ts.Stepper, **sizes: int) -> np.ndarray:
    return ts.solve(problem, scheme, compile=False, **sizes).coefficients[:, -1].numpy()


def samples(paths: int, seed: int) -> dict[str, np.ndarray]:
    """A number per path, for each kind of law."""
    noise = {"diffusion": ts.AdditiveDiffusion(), "noise": ts.QWiener(lambda j: j**-2.0)}
    heat = ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.01), **noise)
    wells = ts.SPDE(
        ts.Neumann(),
        ts.Laplacian(),
        ts.PointwiseDrift(lambda u: u - u**3),
        ts.AdditiveDiffusion(0.4),
        ts.ScalarWiener(),
        t_final=4.0,
    )
    sizes = {"steps": 32, "paths": paths, "seed": seed}
    modes = final(heat, ts.ExponentialEuler(), modes=8, **sizes)
    return {
        "Gaussian": modes[:, 0],
        "energy": np.square(modes).sum(1),
        "bimodal": final(wells, ts.ExponentialEuler(), modes=1, **sizes)[:, 0],
        "bounded": np.tanh(modes[:, 0]),
        "lognormal": final(ts.problems.heat_exact(), ts.DFMM(), modes=1, **sizes)[:, 0],
    }


def moment_rows(seeds: int) -> list[float]:
    print("law        paths  statistic  covers  caveat  silent miss")
    drawn, silent = [samples(max(PATH_COUNTS), seed) for seed in range(seeds)], []
    for law, many in samples(TRUTH_PATHS, seeds).items():
        for paths in PATH_COUNTS:
            sums = [moments.accumulate(None, draw[law][:paths, None]) for draw in drawn]
            summary = moments.summarise(np.concatenate(sums, axis=1), paths)._asdict()
            caveats = [" ".join(moments.caveats(one, paths)) for one in sums]
            for name, truth in (("mean", many.mean()), ("variance", many.var())):
                covers = abs(summary[name] - truth) <= summary[f"{name}_margin"]
                said = np.array([name in text for text in caveats])
                silent.append(np.mean(~covers & ~said))
                shares = f"{covers.mean():7.1%} {said.mean():7.1%} {silent[-1]:12.1%}"
                print(f"{law:10} {paths:5}  {name:9} {shares}")
    return silent


def squared_errors(problem: ts.SPDE, schemes: list[ts.Stepper], seed: int) -> np.ndarray:
    """Shaped (schemes, levels, paths), against the reference that a study would choose."""
    sizes = {"modes": 8, "paths": STUDY_PATHS, "seed": seed}
    truth = final(problem, schemes[0], steps=16 * LEVELS[-1], **sizes)
    finals = [[final(problem, scheme, steps=m, **sizes) for m in LEVELS] for scheme in schemes]
    return np.square(np.array(finals) - truth).sum(-1)


def order_rows(seeds: int) -> list[float]:
    both = [ts.DFMM(), ts.ExponentialEuler()]
    noise = {"diffusion": ts.AdditiveDiffusion(), "noise": ts.QWiener(lambda j: j**-2.0)}
    cases = {
        "reaction_diffusion": (ts.problems.reaction_diffusion(), both),
        "heat_exact": (ts.problems.heat_exact(), both),
        "additive": (ts.SPDE(ts.Dirichlet(), ts.Laplacian(0.01), **noise), both[1:]),
    }
    print("\nproblem             scheme              slope  covers  margin  tells 1/2 from 1")
    missed = []
    for name, (problem, schemes) in cases.items():
        squares = np.stack([squared_errors(problem, schemes, seed) for seed in range(seeds)], 1)
        for scheme, by_seed in zip(schemes, squares, strict=True):
            truth, _ = fitting.fit_order(LEVELS, np.concatenate(by_seed, axis=1))
            fitted, margin = np.array([fitting.fit_order(LEVELS, one) for one in by_seed]).T
            covers = np.mean(abs(fitted - truth) <= margin)
            tells = np.mean(abs(fitted - (1 if truth < 0.75 else 0.5)) > margin)
            missed.append(1 - covers)
            shares = f"{truth:5.2f} {covers:7.1%} {np.median(margin):7.2f} {tells:17.1%}"
            print(f"{name:19} {scheme!r:19} {shares}", flush=True)
    return missed


@torch.no_grad()
def main(seeds: int = 200) -> None:
    worst = max(moment_rows(seeds) + order_rows(seeds))
    if worst > stats.binom.ppf(0.975, seeds, 0.1) / seeds:
        sys.exit(f"An interval missed in silence for {worst:.1%} of the seeds.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
