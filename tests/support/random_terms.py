"""A family of random combinations with nonlocal terms and data, for `random_combinations`.

Each acts on one wave as a known number, so the solution is that wave times a known amplitude.
"""

import math

import numpy as np
import torch

STEPS = 32
TIMES = np.linspace(0, 1, 5)
# A series in units of T, and its integral at the `TIMES`.
RAIN = {"t": [0, 0.25, 1], "values": [0.5, 1, 0.25]}
FALLEN = np.cumsum([0, 0.75, 0.875, 0.625, 0.375]) / 4


def operator_on_wave(case, k):
    """A linear operator of size 1 on `{}`, and its value for the wave cos(k·x/L − shift)."""
    kinds = ["helmholtz", "root", "function"]
    if case.axes[0].is_periodic:
        kinds += ["gaussian", "top_hat"]
    else:
        kinds.append("potential")
    kind = case.choose("operator", kinds)
    width = case.rng.choice([1e-5, 1e-2, 0.1])
    if kind == "helmholtz":
        return "spectral(9/(4 - L^2*lap), {})", 9 / (4 + k**2)
    if kind == "root":
        return "spectral((-lap)^-0.5/L, {})", 1 / k
    if kind == "function":
        case.equation["functions"] = {"blend": lambda a, b: torch.lerp(a, b, 0.25)}
        return "blend({}, 0)", 0.75
    if kind == "gaussian":
        kernel = f"exp(-(x/L/{width})^2)/(L*{width}*sqrt(pi))"
        return f"conv({kernel}, {{}})", math.exp(-((k * width) ** 2) / 4)
    if kind == "top_hat":
        return f"conv(abs(x) < {width}*L, {{}})/({2 * width}*L)", np.sinc(k * width / math.pi)
    # The walls' data add a constant, which the term takes off again.
    value = {"value": "U"}
    slope = {"slope": 0}
    left, right = (value if wall == "value" else slope for wall in case.axes[0].walls)
    has_value = value in (left, right)
    case.equation["define"]["phi"] = {"invlap": "u/L^2", "boundary": {"left": left, "right": right}}
    return "(phi - U)" if has_value else "phi", -1 / k**2


def with_nonlocal_terms(case, axis_type):
    """A wave that grows by such an operator, under a series in time and a proportional noise."""
    walls = case.choose("walls", ["periodic/periodic", "value/value", "slope/slope", "value/slope"])
    kinds = walls.split("/")
    axis = axis_type(None, case.rng.choice([0, -1]), kinds, 1.0)
    case.axes.append(axis)
    length = case.parameters["L"]
    duration = case.parameters["T"]
    k, shift = axis.mode(1 if kinds[0] != "value" else 0)
    rate = min(case.stiffness, 30) * STEPS / k**2
    case.parameters["K"] = rate * length**2 / duration
    boundary = {"left": {kinds[0]: 0}, "right": {kinds[1]: 0}}
    case.equation.update(
        domain=[axis.start * length, (axis.start + 1) * length],
        boundary="periodic" if axis.is_periodic else boundary,
        define={"wave": f"cos({k!r}*x/L - {shift!r})"},
        initial="U*wave",
    )
    text, value = operator_on_wave(case, k)

    gains = np.array([1.0, 0.0, 0.5]) * case.number(0.3, 0.8)
    if case.choose("per_path", ["none", "r"]) == "none":
        gains = gains[:1]
    case.parameters["r"] = torch.tensor(gains[:, None]) if len(gains) > 1 else gains.item()
    # The shift holds the wave against its diffusion, so that all faster ones decay.
    linear = f"K*(lap(u) + {k**2!r}/L^2*u)"
    term = f"r/T*{text.format('u')}"
    elapsed = TIMES
    may_be_linear = "phi" not in text and "blend" not in text
    place = case.choose("place", ["drift", "series", "linear"][: 3 if may_be_linear else 2])
    if place == "series":
        case.parameters["rain"] = {**RAIN, "t": [duration * each for each in RAIN["t"]]}
        term = f"rain*{term}"
        elapsed = FALLEN
    if place == "linear":
        linear += f" + {term}"
    else:
        case.equation["drift"] = term
    if kinds[0] != "value":
        # The constant mode would grow from rounding under that shift.
        linear += f" - K*{k**2!r}/L^2*spectral(lap == 0, u)"

    sigma = case.parameters["s"] = case.rng.choice([0.0, 0.3])
    calculus = case.choose("calculus", ["ito", "stratonovich"])
    case.equation.update(linear=linear, diffusion="s*u/sqrt(T)", noise="scalar", calculus=calculus)
    normals = np.random.default_rng(case.rng.getrandbits(32)).normal(size=(3, STEPS, 1))
    increments = torch.tensor(normals * math.sqrt(duration / STEPS))
    case.sizes.update(modes=9, steps=STEPS, paths=3, save_every=STEPS // 4, increments=increments)
    walk = np.pad(normals[..., 0].cumsum(1), [(0, 0), (1, 0)])[:, :: STEPS // 4] / math.sqrt(STEPS)
    drag = sigma**2 * TIMES / 2 if calculus == "ito" else 0
    heights = np.exp(gains[:, None] * value * elapsed + sigma * walk - drag)
    case.measure = lambda values: {"u": values[:, :, 0]}
    case.truth["u"] = case.parameters["U"] * heights[..., None] * np.cos(k * axis.points - shift)
