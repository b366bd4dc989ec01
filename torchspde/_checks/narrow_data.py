"""Functions of x with a feature that the grid does not resolve, and that no projection mends."""

import functools
import math
from collections.abc import Callable, Iterator

from torch import Tensor

from .._bases import series
from .._bases.adaptive import Samples
from .._bases.grids import Points
from .._bases.mesh_sampling import MOST_MESH_ERROR, mesh_error
from .._bases.sampling import MOST_DOUBT, SpatialProfile
from .._bases.space import Space
from .._core.errors import InputError, warn
from .._core.functions import Call
from .._core.interruptions import suppress_errors
from .._core.module import placed
from .._core.signatures import ignores_argument
from .._core.types import Scalar
from .._operators.inputs import IntegralInput, extra_inputs_of
from .._operators.jumps import during
from .._operators.point_values import PointInput
from .._operators.pointwise import GridFunction
from .._operators.projected_square import SquareCorrection
from .tolerance import inconclusive_if_it_fails
from .trial import Trial

# The share of a term that its samples may misread.
_MOST_MISREAD = 0.05
# Shares of the run at which a term that changes in time is read.
_MOMENTS = (0.37, 0.83)
# The share of a noise's variance that its factor may lose.
_MOST_LOST_SQUARE = 0.1
# A noise is rough if the faster half of its modes has this share of its variance.
_ROUGH_SHARE = 0.25
# A formula reads each of these at one point of the grid, and takes it for all.
_UNIFORM_INPUTS = (IntegralInput, PointInput)


def warn_of_narrow_data(trial: Trial) -> None:
    """Warn of each kind of feature in x that is still misread."""
    if trial.space.domain.samples_profiles:
        errors = trial.space.mesh_errors | trial.bound.initial.mesh_errors
        _warn_of_coarse_mesh(trial, _grid_functions(trial), trial.space, errors)
    else:
        _warn_of_too_narrow_profile(trial)
        _warn_of_sampled_feature(trial, _grid_functions(trial), trial.space)
        _warn_of_lost_square(trial)
    warn_of_narrow_jumps(trial)


def warn_of_narrow_jumps(trial: Trial) -> None:
    """Warn of a size that even its own, finer grid misreads."""
    jumps = trial.bound.jumps
    for size in [] if jumps is None else jumps.sizes:
        functions = [function for function in size.functions if function.reads_x]
        with during(size.example):
            if size.space.domain.samples_profiles:
                _warn_of_coarse_mesh(trial, functions, size.space, {})
            else:
                _warn_of_sampled_feature(trial, functions, size.space)


def _warn_of_too_narrow_profile(trial: Trial) -> None:
    """Warn of a profile that even the finest panels have not resolved."""
    for profile in [*trial.space.projected_profiles, *trial.bound.initial.profiles]:
        if math.isinf(profile.doubt):
            warn(
                f"{profile.label} has the same value at every point at which it was read. If it "
                "has a feature too narrow for those, write it as a formula, which finds it. "
                "Else give that value as a number."
            )
        elif profile.doubt > MOST_DOUBT:
            warn(
                f"{profile.label} has features in x that are too narrow or too many to integrate, "
                "so much of it may be misread, an error that no estimate sees. "
                "Widen or smooth them, or solve fewer different paths at once."
            )


def _grid_functions(trial: Trial) -> list[GridFunction]:
    """Those of F and B that may vary in x."""
    equation = trial.equation
    found = [getattr(term, "f", None) for term in equation.F.modules()]
    found += equation.B.grid_functions
    return [f for f in dict.fromkeys(found) if isinstance(f, GridFunction) and f.reads_x]


def _sampled_part(trial: Trial, function: GridFunction) -> Call | None:
    """What only the grid's points see of a function, in full precision."""
    call = function.call
    owner = getattr(call.function, "__self__", call.function)
    if function.facts is not None and trial.space.domain.samples_profiles:
        part = call.function
    elif function.facts is not None:
        part = owner._sampled_part()  # type: ignore[union-attr]
        if part is not None and owner is not call.function:
            part = getattr(part, call.function.__name__)
    elif "x" in call.form and not ignores_argument(call.function, call.form.index("x")):
        part = placed(function.function, trial.place.setup)
    else:
        part = None
    return None if part is None else Call(call.label, part, function.offered, call.form)


def _at_level(
    trial: Trial, function: GridFunction, call: Call, t: Scalar, level: Tensor, points: Points
) -> Samples:
    """The function for fields, and derivatives of them, that have one `level` everywhere."""
    there = trial.space.at_points(points)
    u = there.place(level).repeat_interleave(math.prod(there.points), -1)
    field = there.unpack(u)
    derivative = field
    if there.domain.radius is not None:
        # A formula may divide a derivative by cos(lat)², which a smooth field makes up for.
        derivative = field * there.x[1].cos() ** 2
    extra = extra_inputs_of(function.function)
    inputs = [derivative] * (function.inputs - 1 - len(extra))
    inputs += [field if isinstance(each, _UNIFORM_INPUTS) else derivative for each in extra]
    result = call(there.place(t), there.x, field, *inputs)
    return there.pack(call.label, result, u).reshape(-1, *there.points)


def _warn_of_sampled_feature(trial: Trial, functions: list[GridFunction], space: Space) -> None:
    """Warn of a narrow feature that moves, or is inside a nonlinear or a Python function."""
    for function in functions:
        call = _sampled_part(trial, function)
        if call is not None:
            with suppress_errors(InputError), inconclusive_if_it_fails():
                _warn_if_misread(trial, function, call, space)


def _profiles_of(
    trial: Trial, function: GridFunction, call: Call
) -> Iterator[Callable[[Points], Samples]]:
    """The function as one of x alone, at some times and levels of the fields."""
    run = trial.run
    size = trial.size if run.step_has_rows else trial.size[:1]
    typical = 0.61 * size / math.sqrt(trial.space.domain.volume)
    facts = function.facts
    moments = _MOMENTS if facts is not None and facts.reads_t else _MOMENTS[:1]
    times = [trial.place(run.t_start + moment * run.span) for moment in moments]
    for t in times:
        yield functools.partial(_at_level, trial, function, call, t, typical)
    if facts is None or trial.space.domain.samples_profiles:
        # At a small level, the other terms do not hide a source.
        yield functools.partial(_at_level, trial, function, call, times[0], 1e-6 * typical)


def _rows(trial: Trial) -> int:
    return trial.space.fields * (trial.paths if trial.run.step_has_rows else 1)


def _warn_of_coarse_mesh(
    trial: Trial, functions: list[GridFunction], space: Space, errors: dict[str, float]
) -> None:
    """Warn of a feature that falls between the points of a mesh or of a sphere's grid.

    `errors` are those that are known already, by their labels.
    """
    for function in functions:
        call = _sampled_part(trial, function)
        if call is not None:
            with suppress_errors(InputError), inconclusive_if_it_fails():
                profiles = _profiles_of(trial, function, call)
                errors[call.label] = max(
                    mesh_error(space.domain, space.grids, w, _rows(trial)) for w in profiles
                )
    grid = "mesh"
    fix = "Refine the mesh there until four triangles span it"
    if space.domain.radius is not None:
        grid = "grid"
        fix = "Use more modes"
    elif space.domain.mode_axes > 1:
        fix += ", use more modes in z"
    for label, share in errors.items():
        if share > MOST_MESH_ERROR:
            warn(
                f"{label} has a feature that is too narrow for the {grid}, which reads it only at "
                f"its points. About {min(share, 1):.0%} of it is misread, an error that no "
                f"estimate sees. {fix}, or widen it."
            )


def _warn_if_misread(trial: Trial, function: GridFunction, call: Call, space: Space) -> None:
    facts = function.facts
    for evaluate in _profiles_of(trial, function, call):
        profile = SpatialProfile(evaluate, is_python=True, least_error=_MOST_MISREAD)
        error = space.projector.error(profile, _rows(trial))
        if error is None or error.share < _MOST_MISREAD + error.doubt:
            continue
        if facts is None:
            cause = "a Python function of more than x"
            fix = "write it as a formula, which is projected"
        else:
            cause = "one that moves, or is inside a nonlinear function of the fields,"
            fix = "widen it"
        warn(
            f"{call.label} has a feature in x that is too narrow for the grid, and {cause} is read "
            f"only at the grid's points. About {min(error.share, 1):.0%} of it is misread. Use "
            f"{space.projector.modes_needed(error)} modes on each axis, or {fix}."
        )
        return


def _warn_of_lost_square(trial: Trial) -> None:
    """Warn where a narrow factor of the noise counts by its square, of which the modes hold little.

    Noise that is smooth on the factor's scale feels only its integrals, which are exact.
    """
    problem = trial.run.problem
    equation = trial.equation
    factors = [p for p in equation.space.projected_profiles if p.label == problem.diffusion._label]
    narrowest = min(factors, key=lambda profile: profile.kept_square, default=None)
    if narrowest is None or narrowest.kept_square > 1 - _MOST_LOST_SQUARE:
        return
    is_corrected = any(isinstance(term, SquareCorrection) for term in equation.F.modules())
    if _is_rough(trial):
        lost = "the variance of so rough a noise"
    elif problem.calculus == "stratonovich" and not (problem.diffusion.additive or is_corrected):
        lost = "the Stratonovich correction"
    else:
        return
    warn(
        f"The diffusion has a factor so narrow in x that the modes hold at most "
        f"{narrowest.kept_square:.0%} of its square, and so of {lost}. Use "
        f"{narrowest.modes_needed} modes and noise_modes on each axis, or widen it."
    )


def _is_rough(trial: Trial) -> bool:
    """Whether the faster half of the noise's modes has much of its variance."""
    modes = trial.run.noise_modes
    if trial.equation.noise.scalar or modes != tuple(map(max, modes, trial.run.modes)):
        return False
    variances = trial.equation.noise.amplitudes.double().square().unflatten(-1, (-1, *modes))
    slow = series.resize(variances, tuple((count + 1) // 2 for count in modes))
    return bool(slow.sum() < (1 - _ROUGH_SHARE) * variances.sum())
