"""A family of random combinations on a disc times an interval, for `random_combinations`."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

STEPS = 32
TIMES = np.linspace(0, 1, 5)[:, None]
# By the kind of its ends, a mode along z in [0, L]. Each has the wavenumber 2π/L.
WAVES = {"periodic": "sin", "dirichlet": "sin", "neumann": "cos"}
# Each term in the case's units, and its value for u = U·DOME·WAVE.
TERMS = {
    "cubic": ("-u^3/U^2", "-(DOME*WAVE)^3"),
    "curvature": ("L^2*(u_xx + u_xy)/20", "-WAVE/10"),
    "flux": ("L*dy(u^2)/U/4", "-y/L*DOME*WAVE^2"),
    "along": ("L^2*u*u_zz/U/200", "-(pi*DOME*WAVE)^2/50"),
}


class Judged(NamedTuple):
    """The judged points along one coordinate, in units of L."""

    points: np.ndarray


def in_a_cylinder(case):
    """A steady state of a drift, or the decay of a dome between walls of any kind."""
    x = case.number(-0.5, 0.5)
    y = case.number(-0.5, 0.5)
    z = np.linspace(0, 1, 12)
    case.axes += [Judged(np.array([x])), Judged(np.array([y])), Judged(z)]
    ends = case.choose("ends", WAVES)
    rate = case.stiffness * STEPS / math.pi**2
    case.parameters["K"] = rate * case.parameters["L"] ** 2 / case.parameters["T"]
    case.equation.update(
        domain=[{"mesh": "disc", "radius": "L", "refine": 4}, [0, "L"]],
        boundary={"z": ends},
        linear="K*lap(u)",
    )
    case.sizes.update(modes=(15, 3), steps=STEPS, save_every=STEPS // 4)
    case.measure = lambda values: {"u": values[:, :, 0]}
    kinds = {"steady": add_steady_state, "decay": add_decay}
    profile = kinds[case.choose("solution", kinds)](case, rate, math.hypot(x, y))
    for key in ("drift", "initial"):
        text = case.equation[key].replace("DOME", "(1 - (x^2 + y^2)/L^2)")
        case.equation[key] = text.replace("WAVE", f"{WAVES[ends]}(2*pi*z/L)")
    wave = getattr(np, WAVES[ends])(2 * math.pi * z)
    case.truth["u"] = case.parameters["U"] * profile * wave


def add_steady_state(case, rate, radius):
    term, value = TERMS[case.choose("drift", TERMS)]
    case.equation.update(
        drift=f"({term} - U*({value}))/T + 4*K*U/L^2*(1 + pi^2*DOME)*WAVE", initial="U*DOME*WAVE"
    )
    return 1 - radius**2


def add_decay(case, rate, radius):
    """The series of 1 + 2/a − r², which meets the wall, in J₀(kr) with k J₁(k) = a J₀(k)."""
    a = case.number(2, 9)
    case.equation["boundary"]["side"] = {"robin": [f"{a}/L", 1, 0]}
    case.equation.update(drift="u/T", initial=f"U*(DOME + 2/{a})*WAVE")
    brackets = zip([1e-9, *special.jn_zeros(1, 29)], special.jn_zeros(0, 30), strict=True)
    k = np.array(
        [optimize.brentq(lambda k: k * special.j1(k) - a * special.j0(k), *b) for b in brackets]
    )
    norms = (special.j0(k) ** 2 + special.j1(k) ** 2) / 2
    shares = 2 * (special.jv(2, k) / k**2 + special.j1(k) / (a * k)) / norms
    decay = np.exp(TIMES * (1 - rate * (k**2 + 4 * math.pi**2)))
    return decay @ (shares * special.j0(k * radius))[:, None]
