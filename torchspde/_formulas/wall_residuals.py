"""The conditions of walls that read the solution, as formulas that are 0 where they hold."""

from collections.abc import Mapping

from .._core.errors import InputError
from .._core.interruptions import suppress_errors
from .._operators.description import WallResidual
from . import grammar
from .boundary import WallChoice
from .flux_walls import FieldAxis
from .scope import Scope
from .spelling import spell
from .tree import Node
from .walls import Walls


def _formula(choice: WallChoice, field: str, side: int, diffusivity: str | None) -> str | None:
    """None for a flux that does not tell the slope."""
    outward_slope = f"dx({field})" if side else f"(-dx({field}))"
    match choice.kind, choice.data:
        case "value", g:
            return f"{field} - ({g})"
        case "slope", g:
            return f"dx({field}) - ({g})"
        case "robin", [a, b, g]:
            return f"({a})*{field} + ({b})*{outward_slope} - ({g})"
        case "flux", g if diffusivity is not None:
            return f"({diffusivity})*{outward_slope} + ({g})"
    return None


def wall_residuals(
    walls: Walls, scope: Scope, diffusivities: Mapping[FieldAxis, Node], crossed: set[FieldAxis]
) -> list[WallResidual]:
    """Those of an interval's walls that a diffusion holds at every instant, and that have no noise.

    Args:
        walls: All walls of the equation.
        scope: Its fields and parameters.
        diffusivities: The D of each field whose derivatives are ∇·(D∇u).
        crossed: The walls whose flux has a part from the drift.
    """
    found = []
    for place, living in walls._living.items():
        ends = FieldAxis(place.field, place.axis)
        data = [tree for tree in (living.wall.flux, living.wall.datum) if tree is not None]
        has_noise = any(tree.reads(walls._living_data.noises) for tree in data)
        if walls.frame.coordinates > 1 or has_noise or ends not in diffusivities:
            continue
        diffusivity = None
        # Not every tree is spelt as a formula that can be read again.
        with suppress_errors(InputError):
            text = spell(diffusivities[ends])
            scope.parse("problem.linear", text, grammar.of_time_and_place(walls.frame))
            diffusivity = None if ends in crossed else text
        choice = walls._choices.at(*place)
        formula = _formula(choice, scope.fields[place.field], place.side, diffusivity)
        if formula is not None:
            found.append(WallResidual(place.field, place.side, formula))
    return found
