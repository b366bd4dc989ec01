"""A family of random combinations on the sphere, for `random_combinations`.

Its right answers are polynomials in x, y and z, which SymPy differentiates along the surface.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy
import torch

x, y, z = POSITION = sympy.symbols("x y z", real=True)
# A harmonic of each degree on the unit sphere.
HARMONICS = {0: sympy.Integer(1), 1: x - z / 2, 2: x * y + y * z}
TIMES = np.linspace(0, 1, 5)[:, None]
STEPS = 32


class Angles(NamedTuple):
    """The judged points along one angle, over the unit L that the judge multiplies them by."""

    points: np.ndarray


def gradient(f):
    slopes = sympy.Matrix([f.diff(each) for each in POSITION])
    normal = sympy.Matrix(POSITION)
    return slopes - normal * normal.dot(slopes)


def divergence(vector):
    return sum(gradient(part)[axis] for axis, part in enumerate(vector))


def jacobian(a, b):
    return sympy.Matrix(POSITION).dot(gradient(a).cross(gradient(b)))


# Each term in the case's units, and its value for a u of size 1 on the unit sphere.
TERMS = {
    "none": ("0", lambda u: sympy.Integer(0)),
    "cubic": ("-u^3/U^2", lambda u: -(u**3)),
    "jacobian": ("L*jacobian(u^2/U, y)", lambda u: jacobian(u**2, y)),
    "slope": ("L^2*dot(grad(u), grad(u))/U", lambda u: gradient(u).dot(gradient(u))),
    "divergence": ("L*div(u*grad(z))", lambda u: divergence(u * gradient(z))),
    "eastward": ("z/L*dlon(u)", lambda u: z * (x * u.diff(y) - y * u.diff(x))),
}


def in_formula(polynomial):
    """A polynomial on the unit sphere, as a formula on that of radius L."""
    reduced = sympy.rem(sympy.expand(polynomial), x**2 + y**2 + z**2 - 1, z)
    scaled = reduced.subs({each: sympy.Symbol(f"({each}/L)") for each in POSITION})
    return str(scaled).replace("**", "^").replace(" ", "")


def at(polynomial, lon, lat):
    position = (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
    return sympy.lambdify(POSITION, polynomial)(*position) + 0 * lon


def on_a_sphere(case):
    """A steady state of a drift, or waves that turn and decay under a proportional noise."""
    lon = np.linspace(-3, 3, 12)
    lat = case.choose("latitude", [-0.9, 0.3, 1.2, math.pi / 2])
    unit = case.parameters["L"]
    case.axes += [Angles(lon / unit), Angles(np.array([lat]) / unit)]
    rate = case.stiffness * STEPS / 2
    case.parameters["K"] = rate * unit**2 / case.parameters["T"]
    case.equation["domain"] = {"sphere": "L"}
    case.sizes.update(modes=6, steps=STEPS, save_every=STEPS // 4)
    case.measure = lambda values: {"u": values[:, :, 0]}
    kinds = {"steady": add_steady_state, "waves": add_waves}
    kinds[case.choose("solution", kinds)](case, rate, lon, lat)


def add_steady_state(case, rate, lon, lat):
    u = (2 + HARMONICS[1] + HARMONICS[2]) / 4
    text, term = TERMS[case.choose("drift", TERMS)]
    laplacian = in_formula(divergence(gradient(u)))
    case.equation.update(
        linear="K*lap(u)",
        drift=f"({text} - U*({in_formula(term(u))}))/T - K*U/L^2*({laplacian})",
        initial=f"U*({in_formula(u)})",
    )
    case.truth["u"] = case.parameters["U"] * at(u, lon, lat)


def add_waves(case, rate, lon, lat):
    spins = np.array([[[1.0]], [[0.0]], [[0.5]]]) * case.number(1, 9)
    if case.choose("per_path", ["none", "W"]) == "none":
        spins = spins[:1]
        case.parameters["W"] = spins.item()
    else:
        case.parameters["W"] = torch.tensor(spins[:, 0])
    rotation = case.choose("rotation", ["solid", "coriolis"])
    turning = "dlon(u)" if rotation == "solid" else "2*dlon(invlap(u))/L^2"
    calculus = case.choose("calculus", ["ito", "stratonovich"])
    sigma = case.parameters["s"] = case.rng.choice([0.0, 0.3])

    normals = np.random.default_rng(case.rng.getrandbits(32)).normal(size=(3, STEPS, 1))
    walk = np.pad(normals.cumsum(1), [(0, 0), (1, 0), (0, 0)])[:, :: STEPS // 4] / math.sqrt(STEPS)
    growth = np.exp(sigma * walk - (sigma**2 * TIMES / 2 if calculus == "ito" else 0))
    waves = 0
    for degree, harmonic in HARMONICS.items():
        squared = degree * (degree + 1)
        speed = spins if rotation == "solid" else -2 * spins / max(squared, 1)
        waves = waves + np.exp(-rate * squared * TIMES) * at(harmonic, lon - speed * TIMES, lat)
    case.truth["u"] = case.parameters["U"] * growth * waves
    case.equation.update(
        linear=f"K*lap(u) - W/T*{turning}",
        diffusion="s/sqrt(T)*u",
        noise="scalar",
        calculus=calculus,
        initial=f"U*({in_formula(sum(HARMONICS.values()))})",
    )
    increments = normals[..., None] * math.sqrt(case.parameters["T"] / STEPS)
    case.sizes["increments"] = torch.tensor(increments)
