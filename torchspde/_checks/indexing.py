"""Python functions that take an axis of x or u for another than it is."""

from torch import Tensor

from .._core.errors import warn
from .._core.functions import require_coordinate
from .._core.types import Values
from .._operators.pointwise import GridFunction
from .fewer_modes import smallest
from .tolerance import differ, inconclusive_if_it_fails
from .trial import Trial


def _python_functions(trial: Trial) -> list[GridFunction]:
    """The user's functions of grid values in F and B."""
    functions: list[object] = []
    if trial.has_python_drift:
        functions += [getattr(term, "f", None) for term in trial.equation.F.modules()]
    if trial.has_python_diffusion:
        functions += trial.equation.B.grid_functions
    return [f for f in dict.fromkeys(functions) if isinstance(f, GridFunction)]


def _values(trial: Trial) -> Values:
    """Grid values near the start, which are 0 nowhere but by chance."""
    values = trial.space.values(trial.start, trial.t)
    moved = trial.space.values(trial.start + trial.offset, trial.t)
    return values + 0.3 * trial.magnitude(moved - values)


def refuse_first_point_as_coordinate(trial: Trial) -> None:
    """Refuse x[0] on a line, where it is the first point and not the first coordinate."""
    if trial.run.problem.domain.coordinates > 1 or not _python_functions(trial):
        return
    trial = smallest(trial)
    for function in _python_functions(trial):
        if function.call.may_read("x"):
            with inconclusive_if_it_fails():
                _require_coordinate(trial, function)


def _require_coordinate(trial: Trial, function: GridFunction) -> None:
    space = trial.space
    inputs = [_values(trial)] * function.inputs
    require_coordinate(
        function.label, lambda x: space.by_field(function.at(trial.t, x, *inputs)), space.x
    )


def _gives_one_value(trial: Trial, function: GridFunction) -> bool:
    """Whether the function makes a single field out of several."""
    space = trial.space

    def result(values: Values) -> Tensor:
        return function.call(trial.t, space.x, *[space.unpack(values)] * function.inputs)

    values = _values(trial)
    first = result(values)
    if getattr(first, "shape", ()) != (trial.paths, *space.points):
        return False
    # A function of x with a factor for each path has that shape too, and reads no field.
    return not trial.run.step_has_rows or differ(first, result(2 * values), 0.0)


def warn_of_one_value_for_all_fields(trial: Trial) -> None:
    """Warn of a function such as −u[0] in a system, whose one value every field would get."""
    fields = trial.run.problem.fields
    if fields == 1 or not _python_functions(trial):
        return
    trial = smallest(trial)
    if trial.is_huge:
        return
    for function in _python_functions(trial):
        with inconclusive_if_it_fails():
            if _gives_one_value(trial, function):
                warn(
                    f"{function.label} returns one value for {fields} fields, and each of them "
                    "gets it. Return a tuple with a value for each field."
                )
