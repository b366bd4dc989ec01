"""What an equation's names stand for where that depends on its domain."""

from collections.abc import Mapping

from torch import nn

from .._bases.box import Box, as_box, box_of, domain_of
from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.media import circles_around
from .._operators.named_functions import PythonFunction, TimeSeries
from .._operators.spde import SPDE
from . import grammar
from .data_parameters import medium_from, require_times
from .definitions import functions_from
from .flux_walls import FieldAxis
from .keys import Spec, checked
from .parameters import rows_of
from .scope import Scope
from .spectra import eigenvalues
from .tree import ONE
from .walls import Walls


def place_names(spec: Spec, scope: Scope, frame: Domain) -> None:
    """Give the scope its functions, media, tables and potentials, and check its definitions."""
    for name, function in functions_from(spec.functions).items():
        scope.add_function(name, PythonFunction(name, function, frame.mode_axes))
    _place_media(scope, frame)
    scope.place_tables(frame)
    for name, definition in scope.definitions.items():
        if definition.boundary is not None:
            walls = walls_of_potential(name, definition.boundary, scope, frame)
            scope.definitions[name] = definition._replace(walls=walls)
    widest = grammar.of_anything(frame, scope.fields, scope.is_taken)
    for name in scope.definitions:
        scope.parse(f"problem.define.{name}", name, widest)


def register_functions(problem: SPDE, scope: Scope) -> None:
    """Let the problem list the parameters of its Python functions, and check its series."""
    python = [function for function in scope.functions.values() if function.is_python]
    if python:
        problem.functions = nn.ModuleList(python)
    for name, function in scope.functions.items():
        if isinstance(function, TimeSeries):
            require_times(f"problem.parameters.{name}", function, problem.t_final)


def _place_media(scope: Scope, frame: Domain) -> None:
    given = {n: s for n, s in scope.tables.items() if isinstance(s, Mapping) and "random" in s}
    rows = max(map(rows_of, scope.values.values()), default=1)
    for number, (name, spec) in enumerate(given.items()):
        label = f"problem.parameters.{name}"
        checked(label, spec, ["random", "modes"])
        if frame.radius is not None:
            raise InputError(
                f"{label} cannot be random on a sphere. Make it a field with no terms of its own, "
                "and give that a random initial value."
            )
        circles = domain_of(Box(*circles_around(frame.extents)))
        variances = eigenvalues(f"{label}.random", spec["random"], scope, circles)
        del scope.tables[name]
        scope.functions[name] = medium_from(
            label, spec.get("modes"), variances, frame, number, rows
        )


def walls_of_potential(name: str, boundary: object, scope: Scope, frame: Domain) -> Box:
    """The basis of the potential `name`, whose `boundary` is given as in an equation."""
    label = f"problem.define.{name}.boundary"
    if frame.radius is not None:
        raise InputError(f"{label} is given, but a sphere has no walls. Write invlap(...).")
    region: object = [[low, high] for low, high, _ in frame.extents]
    if frame.has_own_points:
        region = box_of(frame) if frame.mode_axes > 1 else frame.bases[0]
    try:
        walls = Walls(Spec(boundary=boundary, domain=region), scope.for_potential(name))
        # What flows out is −∂ψ/∂n.
        axes = range(frame.mode_axes)
        walls.take_fluxes_as_slopes({FieldAxis(0, axis): ONE for axis in axes})
        basis = walls.basis([None])
    except InputError as error:
        raise InputError(str(error).replace("problem.boundary", label)) from None
    if walls.living_walls(domain_of(basis, fixed=True)) is not None:
        raise InputError(
            f"{label} reads {name} or the noise. Give data in t and x, or for a condition that is "
            f"linear in {name} write {{robin: [a, b, g]}}."
        )
    if [e.periodic for e in walls.frame.extents] != [e.periodic for e in frame.extents]:
        raise InputError(
            f"{label} must make the same axes periodic as the fields' boundary does. Nest it by "
            "axis, as in {x: periodic, y: {value: 0}}."
        )
    return as_box(basis[0] if isinstance(basis, list) else basis)
