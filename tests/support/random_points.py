"""A family of `random_combinations`: manufactured solutions with points and living walls.

Each added term is 0 on the chosen solution, so that stays the right answer.
"""

import random_combinations as cases
import sympy
import torch


def _excess(case, place, power=1):
    """u^power less that of the solution, in units of U, with some coordinates at `place`."""
    solution = cases.formula(case.solutions["u"].xreplace(place) / sympy.Symbol("U", real=True))
    return f"((u/U)^{power} - ({solution})^{power})" if power > 1 else f"(u/U - ({solution}))"


def _probe(case, name, moves):
    """What `at` reads of the excess, at a point that may move."""
    share = "(0.3 + 0.4*t/T)" if moves else name
    position = ", ".join(f"({axis.start} + {share})*L" for axis in case.axes)
    return f"at({_excess(case, {})}, {position})"


def _add_points(case):
    first = case.axes[0]
    where = case.choose("position", ["number", "tensor", "moving"])
    case.parameters["p"] = case.number(0.1, 0.9)
    if where == "tensor":
        case.parameters["p"] = torch.tensor([[0.0], [0.37], [1.0]], dtype=torch.float64)
    share = "(0.3 + 0.4*t/T)" if where == "moving" else "p"
    terms = {
        "at": f"0.5*U/T*{_probe(case, 'p', where == 'moving')}",
        "delta": f"0.1*U*L/T*{_excess(case, {})}*delta(x - ({first.start} + {share})*L)",
    }
    case.equation["drift"]["u"] += f" - {terms[case.choose('point', terms)]}"


def _enliven(case, axis, side):
    """Let one wall's data react to the solution, so as to restore it."""
    ((kind, data),) = case.equation["boundary"]["u"][axis.symbol.name][side].items()
    if kind == "value" and "drift=nested" in case.features:
        return  # a second derivative within a product is refused beside a living value
    outward = -1 if side == "left" else 1
    place = {axis.symbol: (axis.start + (side == "right")) * cases.L}
    # A term outside the matrix is explicit, so its strength is one that the steps resolve.
    strength = min(0.3, 1 / case.stiffness) if case.has_free_level else 0.3
    power = case.choose("wall_power", [1, 2])
    excess = f"{strength / power:.2g}*U*{_excess(case, place, power)}"
    living = {
        "value": f"{data} - 0.3*U*{_probe(case, '0.5', moves=False)}",
        "slope": f"{data} - {outward}*{excess}/L",
        "flux": f"{data} + K*{excess}/L",
        "robin": [*data[:2], f"{data[2]} - {excess}/L"] if kind == "robin" else None,
    }
    case.equation["boundary"]["u"][axis.symbol.name][side] = {kind: living[kind]}
    case.features.append(f"living={kind}")


def points_and_living_walls(case):
    cases.manufactured_solution(case)
    _add_points(case)
    is_diffusive = not {"linear=schroedinger", "linear=fourth", "system=wave"} & {*case.features}
    walled = [axis for axis in case.axes if not axis.is_periodic]
    if is_diffusive and walled:
        axis = case.rng.choice(walled)
        for side in case.rng.choice([["left"], ["right"], ["left", "right"]]):
            _enliven(case, axis, side)
