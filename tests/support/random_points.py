"""Points and living walls for a manufactured case of `random_combinations`.

Each added term is 0 on the chosen solution, so that stays the right answer. `exact` is the formula
of that solution in units of U.
"""

import torch

_MOVING = "(0.3 + 0.4*t/T)"


def _probe(case, exact, share):
    """What `at` reads of the error, at this share of each axis."""
    position = ", ".join(f"({axis.start} + {share})*L" for axis in case.axes)
    return f"at(u/U - ({exact}), {position})"


def add_points(case, exact):
    """Add a term with `at` or `delta` to the drift of u."""
    position = case.choose("position", ["number", "tensor", "moving"])
    case.parameters["p"] = case.number(0.1, 0.9)
    if position == "tensor":
        case.parameters["p"] = torch.tensor([[0.0], [0.37], [1.0]], dtype=torch.float64)
    share = _MOVING if position == "moving" else "p"
    terms = {
        "at": f"0.5*U/T*{_probe(case, exact, share)}",
        "delta": f"0.1*U*L/T*(u/U - ({exact}))*delta(x - ({case.axes[0].start} + {share})*L)",
    }
    case.equation["drift"]["u"] += f" - {terms[case.choose('point', terms)]}"


def _living(case, exact, wall, outward):
    """The condition `wall`, with data that react to the solution so as to restore it."""
    ((kind, data),) = wall.items()
    if kind == "value" and "drift=nested" in case.features:
        return wall  # a second derivative within a product is refused beside a living value
    case.features.append(f"living={kind}")
    if kind == "value":
        return {kind: f"{data} - 0.3*U*{_probe(case, exact, 0.5)}"}
    # A term outside the matrix is explicit, so its strength is one that the steps resolve.
    strength = min(0.3, 1 / case.stiffness) if case.has_free_level else 0.3
    power = case.choose("wall_power", [1, 2])
    slope = f"{strength / power:.2g}*U/L*((u/U)^{power} - ({exact})^{power})"
    if kind == "slope":
        return {kind: f"{data} - ({outward})*{slope}"}
    if kind == "flux":
        return {kind: f"{data} + K*{slope}"}
    return {kind: [*data[:2], f"{data[2]} - {slope}"]}


def add_living_walls(case, exact):
    """Let one or both walls of an axis read u, where diffusion makes that a damping."""
    is_diffusive = not {"linear=schroedinger", "linear=fourth", "system=wave"} & {*case.features}
    walled = [axis for axis in case.axes if not axis.is_periodic]
    if not (is_diffusive and walled):
        return
    walls = case.equation["boundary"]["u"][case.rng.choice(walled).symbol.name]
    for side in case.rng.choice([["left"], ["right"], ["left", "right"]]):
        walls[side] = _living(case, exact, walls[side], -1 if side == "left" else 1)
