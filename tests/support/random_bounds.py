"""A family of random combinations with bounds, for `random_combinations`.

The solution starts as the slowest mode, which is positive. Its drift is linear and its noise a
martingale, so its mean stays that mode. A single Brownian motion times u gives its square too.
"""

import math

import numpy as np
import sympy


def with_bounds(case, cases):
    """`cases` is the module of the other families."""
    cases.add_domain(case, ["value", "slope", "robin"])
    is_line = len(case.axes) == 1
    case.equation["boundary"] = cases.walls_of(case, sympy.Integer(0))
    case.sizes.update(modes=24 if is_line else 12, steps=32, paths=3000)
    case.sizes["dtype"] = case.choose("dtype", ["float64", "float32"])
    diffusivity = case.choose("diffusivity", [0.01, 0.05])
    growth = case.number(-1, 1)
    case.parameters["K"] = diffusivity * case.parameters["L"] ** 2 / case.parameters["T"]
    case.equation["linear"] = "K*lap(u)"
    key = case.choose("growth", ["linear", "drift"])
    case.equation[key] = f"{case.equation.get(key, 0)} + {growth}*u/T"

    sign = case.choose("sign", [1, -1])
    mode = math.prod(axis.eigenfunction(0) for axis in case.axes)
    case.equation["initial"] = f"{sign}*U*({cases.formula(mode)})"
    far = case.choose("far_bound", [None, f"{sign}*30*U"])
    case.equation["bounds"] = [0, far][::sign]
    size = f"{sign}*u"
    kinds = {"root": f"sqrt(U*{size})", "power": f"U*({size}/U)^0.75", "proportional": "u"}
    kind = case.choose("diffusion", kinds)
    noise = case.choose("noise", ["scalar", "white"] if is_line else ["scalar"])
    strength = "0.3/sqrt(T)" if noise == "scalar" else "0.15*sqrt(L/T)"
    room = "" if far is None else f"*(1 - {size}/(30*U))"
    case.equation.update(diffusion=f"{strength}*{kinds[kind]}{room}", noise=noise)

    waves = [axis.mode(0) for axis in case.axes]
    factor = math.exp(growth - diffusivity * sum(k**2 for k, _ in waves))
    along = [np.cos(k * x - shift) for (k, shift), x in zip(waves, case.grid(), strict=True)]
    case.truth["mean"] = sign * factor * np.prod(along, 0)
    if (kind, noise, far) == ("proportional", "scalar", None):
        case.truth["square"] = case.truth["mean"] ** 2 * math.exp(0.09)

    def measure(values):
        ends = values[:, -1, 0].astype(float) / case.parameters["U"]
        return {"mean": ends.mean(0), "square": (ends**2).mean(0)}

    case.measure = measure
