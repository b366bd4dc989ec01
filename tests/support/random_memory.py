"""A family of random combinations with coloured or fractional noise, for `random_combinations`.

Its right answers follow from the noise's variogram V(r) = E (N(t + r) − N(t))², by quadrature.
"""

import math

import numpy as np

STEPS = 32
PATHS = 20000


def add_memory(case):
    """Choose the law in time. Returns its key, V and V′ in units of T, and the unit of N."""
    unit = case.parameters["T"]
    if case.choose("memory", ["coloured", "fractional"]) == "fractional":
        power = 2 * case.choose("hurst", [0.35, 0.5, 0.75, 0.9])
        slope = lambda r: power * r ** (power - 1)
        return {"hurst": power / 2}, lambda r: r**power, slope, f"T^{power / 2}"
    tau = case.choose("steps_in_tau", [0.01, 0.3, 3, 100]) / STEPS
    case.parameters["tau"] = tau * unit
    variogram = lambda r: r + tau * np.expm1(-r / tau)
    return {"correlation_time": "tau"}, variogram, lambda r: -np.expm1(-r / tau), "sqrt(T)"


def mode_variance(rate, slope):
    """E |∫₀¹ e^{rate(1 − s)} dN(s)|², for a noise whose variogram has this slope."""
    edges = np.geomspace(1e-14, 1, 120)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    r = edges[:-1, None] + half * (nodes + 1)
    decay = 2 * rate.real
    rest = np.expm1(decay * (1 - r)) / decay if decay else 1 - r
    kernel = np.exp(rate * r) * (np.exp(decay * (1 - r)) - rate * rest)
    return float((half * weights * slope(r) * kernel.real).sum())


def with_memory(case, operator, eigenvalue):
    """The variance under additive noise, or the mean under a product, on the case's domain."""
    key, variogram, slope, unit = add_memory(case)
    (axis,) = case.axes
    squares = np.array([axis.mode(number)[0] ** 2 for number in range(5)])
    rates = eigenvalue(squares).ravel()
    modes = axis.basis(5, axis.points)[0]
    case.sizes.update(modes=5, paths=PATHS)
    case.equation["linear"] = operator.text
    field = case.parameters["U"]
    if case.equation["complex"]:
        # Under real noise, long steps would miss E u², and rightly be warned of.
        key["complex"] = True
    if (
        squares[0] > 0
        or "complex" in key
        or case.choose("noise", ["additive", "product"]) == "additive"
    ):
        variances = [mode_variance(complex(rate), slope) for rate in rates]
        case.equation.update(diffusion=f"U*sqrt(L)/{unit}", noise={"spectrum": "white", **key})
        case.truth["variance"] = variances @ modes**2
        case.measure = lambda values: {"variance": (abs(values[:, -1, 0] / field) ** 2).mean(0)}
        return
    sigma = case.parameters["s"] = 0.6 / math.sqrt(variogram(1.0))
    case.equation.update(diffusion=f"s*u/{unit}", noise={"spectrum": "scalar", **key}, initial="U")
    case.truth["mean"] = np.array(math.exp(sigma**2 * variogram(1.0) / 2))
    case.measure = lambda values: {"mean": values[:, -1, 0].mean(0) / field}
