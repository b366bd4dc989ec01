"""Equations in formulas, solved in one call."""

import numpy as np

import torchspde as ts

EULER = ts.ExponentialEuler()
_OPTIONS = ("quadrature", "compile", "paths", "noise_modes", "increments", "dtype", "save_every")


def solved(scheme=EULER, modes=16, steps=100, **keys):
    options = {"compile": False} | {name: keys.pop(name) for name in _OPTIONS if name in keys}
    return ts.solve(ts.equation(**keys), scheme, modes=modes, steps=steps, **options)


def last(solution, *x):
    return solution.values(*x)[0, -1].detach().numpy()


def integral(solution, low=0.0, high=1.0):
    x, weights = np.polynomial.legendre.leggauss(200)
    return last(solution, low + (high - low) * (x + 1) / 2) @ weights * (high - low) / 2


def within_errors(samples, expected, errors=4):
    """Whether the mean over the first axis is as near `expected` as its sampling error allows."""
    samples = np.asarray(samples)
    spread = samples.std(0) / len(samples) ** 0.5
    return bool((np.abs(samples.mean(0) - np.asarray(expected)) <= errors * spread + 1e-12).all())
