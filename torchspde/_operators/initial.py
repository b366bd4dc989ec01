"""Initial values."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, cast

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.domain import Domain
from .._bases.projection import projection
from .._bases.space import Space
from .._core.complex_pairs import Split, split
from .._core.errors import InputError, warn
from .._core.functions import Call
from .._core.interruptions import REFUSALS, suppress_errors
from .._core.module import placed, safe_sqrt
from .._core.signatures import form_of
from .._core.stored import stored_as
from .._core.tensors import require_real
from .._core.types import Coeffs, Number, UserFunction
from .._core.wording import call_text, function_text
from .._noise.address import INITIAL_FIELD, numbers_at
from .._noise.stream import standard_normals
from .._noise.wiener import (
    Variances,
    by_mode_text,
    check_variances,
    is_radial,
    tabulate,
    variances_text,
)
from .complex_part import MaybeComplex
from .facts import facts_of
from .table import Table

# Positions among the paths of a run.
Rows = Annotated[np.ndarray, "paths"]
# The function from such positions to the coefficients that those paths start with.
Start = Callable[[Rows], Coeffs]
# By the number of axes, at how many points on each a function is tried for random numbers.
_PROBED_POINTS = {1: 256, 2: 32, 3: 12}


class Initial(MaybeComplex):
    """An initial value, free of any resolution."""

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        """Its coefficients in `space`, for a run whose paths have the numbers `paths`."""
        raise NotImplementedError

    def _describe(self, axes: int) -> str:
        return function_text(self)

    def _require_real_unless_complex(self, space: Space) -> None:
        if hasattr(self, "imaginary") and not space.is_complex:
            require_real("initial", 1j)


def _whole_fields(space: Space) -> int:
    """The number of fields, where a complex one counts once."""
    return space.fields // 2 if space.is_complex else space.fields


def rows_of(coefficients: Annotated[Tensor, "[paths] size"]) -> Start:
    """The start of paths that share these coefficients, or that have a row of them each."""
    if coefficients.dim() == 1:
        return lambda rows: coefficients.expand(len(rows), -1)
    return lambda rows: coefficients[torch.as_tensor(rows, device=coefficients.device)]


def _dims_of_one_path(label: str, tensor: Tensor, fields: int, axes: int, paths: int) -> int:
    """How many last dimensions belong to one path, in the shape ([paths,] [fields,] *axes)."""
    field_axis = (fields,) if fields > 1 else ()
    dims = len(field_axis) + axes
    if tensor.dim() < dims or tensor.shape[:-axes] not in (field_axis, (paths, *field_axis)):
        wanted = ", ".join([*map(str, field_axis), *["n"] * axes])
        raise InputError(
            f"{label} has shape {tuple(tensor.shape)}: give ({wanted}) for all paths, or "
            f"({paths}, {wanted}) for each."
        )
    return dims


def real_fields(
    initial: Initial, given: Tensor, space: Space, paths: Sequence[int]
) -> tuple[Tensor, int]:
    """`given` with an axis for the real fields, and how many dimensions belong to one path."""
    initial._require_real_unless_complex(space)
    fields = _whole_fields(space)
    axes = len(space.modes)
    dims = _dims_of_one_path(type(initial).__name__, given, fields, axes, len(paths))
    if not space.is_complex:
        return given, dims
    return split(initial._with_imaginary(given), -1 - axes, fields), axes + 1


@stored_as("Profile", "profile")
class Profile(Initial):
    """An initial value that is a function of x, or a constant."""

    profile: Any

    def __init__(self, profile: object) -> None:
        super().__init__()
        if callable(profile):
            fix = "It must take one argument, x. In 2D, unpack it: x, y = points."
            form_of("initial", profile, [("x",)], fix, named=False)
        self._keep_parts("profile", profile, functions=True)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        source = self.profile
        if isinstance(source, Table):
            if source._is_complex and not space.is_complex:
                require_real("initial", 1j)
            return rows_of(_from_table(source._fitted("initial", space.domain), space, len(paths)))
        self._require_real_unless_complex(space)
        if space.is_complex and isinstance(source, Tensor):
            fields = _whole_fields(space)
            numbers = space.paths.by_field("initial", self._with_imaginary(source), fields) + 0j
            source = torch.view_as_real(numbers * numbers.new_ones(fields)).flatten(-2)
        return rows_of(_projected(source, space))

    def _describe(self, axes: int) -> str:
        return call_text(self.profile, "x")


def _projected(source: Tensor | UserFunction, space: Space) -> Annotated[Tensor, "[paths] size"]:
    """The coefficients of a constant or of a function of x, less the lift of the walls' data."""
    owner = getattr(source, "__self__", source)
    # A complex formula gives its parts already.
    has_parts = facts_of(source) is not None and owner.is_complex  # type: ignore[union-attr]
    if space.is_complex and callable(source) and not has_parts:
        source = _in_parts(source, space)
    coefficients = space.coefficients_of("initial", source, -1.0)
    is_python = callable(source) and facts_of(source) is None and not isinstance(owner, Table)
    if is_python and _draws_at_each_point(cast(UserFunction, source), space):
        warn(
            "initial draws a new random number at each point. It is read on a finer grid than the "
            "solution's and then projected, which shrinks that noise, and all paths share it. Give "
            "initial={'random': 'white', 'mean': ...}, or draw the values for ts.GridValues."
        )
    return coefficients


@torch.no_grad()
def _draws_at_each_point(function: UserFunction, space: Space) -> bool:
    """Whether two calls differ by something that is as rough as white noise."""
    domain = space.domain
    if domain.has_own_points or space.place.device.type == "meta":
        return False
    sizes = (_PROBED_POINTS[domain.mode_axes],) * domain.mode_axes
    probe = space.at_points(domain.result_points(sizes))
    call = Call("initial", placed(function, probe.place), ("x",))
    like = probe.place(torch.ones(space.paths.count, 1))
    with suppress_errors(*REFUSALS):
        first = probe.pack("initial", call(probe.x), like)
        change = probe.by_field(probe.pack("initial", call(probe.x), like) - first)
        return bool(change.diff().square().sum() > change.square().sum())
    return False


def _in_parts(source: UserFunction, space: Space) -> Callable[[Tensor], Split]:
    """A function of x that may be complex, as one that gives the real and imaginary parts."""
    fields = _whole_fields(space)
    function = placed(source, space.place.setup)

    def parts(x: Tensor) -> Split:
        result = function(x)
        if isinstance(result, Split):
            return result
        is_stack = fields > 1 and getattr(result, "ndim", 0) > len(space.modes)
        return Split(result if is_stack or isinstance(result, list | tuple) else [result] * fields)

    return parts


def _from_table(table: Table, space: Space, paths: int) -> Annotated[Tensor, "[paths] size"]:
    """The coefficients of a table. One without rows serves all fields, as a function of x does."""
    if not table._rows:
        return _projected(table._at, space)
    dims = _dims_of_one_path("initial", table.values, _whole_fields(space), len(table.names), paths)
    if table.values.dim() == dims:
        return _projected(table._at, space)
    knots = [getattr(table, name) for name in table.names]
    rows = table._with_imaginary(table.values)
    each = [_projected(Table(knots, values, table.periods)._at, space) for values in rows]
    # Under walls that differ by path, each table was projected for every path.
    return torch.stack([own[row] if own.dim() > 1 else own for row, own in enumerate(each)])


class Coefficients(Initial):
    """An initial value in the eigenbasis. Modes that are not given start at zero.

    Args:
        coefficients: shaped `([paths,] [fields,] *modes)`, or a function of the mode numbers 1, 2,
            ….
    """

    coefficients: Any

    def __init__(self, coefficients: Variances) -> None:
        super().__init__()
        self._keep_parts("coefficients", coefficients, functions=True)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        if callable(self.coefficients):
            place = space.place.setup
            table = tabulate("Coefficients", self.coefficients, space.domain, space.modes, place)
            parts = [table, torch.zeros_like(table)] if space.is_complex else [table]
            return rows_of(torch.stack(parts).flatten().repeat(_whole_fields(space)))
        given, dims = real_fields(self, self.coefficients, space, paths)
        return rows_of(series.resize(given, space.modes).flatten(-dims))

    def _describe(self, axes: int) -> str:
        return f"coefficients {by_mode_text(self.coefficients, axes)}"


class States(Initial):
    """The coefficients of some paths as a run holds them, at any number of modes."""

    states: Tensor

    def __init__(self, states: Annotated[Tensor, "paths [fields] *modes"]) -> None:
        super().__init__()
        self.register_buffer("states", states)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        axes = len(space.modes) + 1 if space.fields > 1 else len(space.modes)
        return rows_of(series.resize(self.states, space.modes).flatten(-axes))


class StandInStates(States):
    """States of any time, which only show a set-up what it will be given."""


class GaussianField(Initial):
    """mean + Σⱼ √ηⱼ ξⱼ eⱼ, where ξⱼ depends only on the seed, the path and the mode.

    Args:
        eigenvalues: the variances ηⱼ, in any form that `QWiener` takes.
        mean: a constant, or a function of x.
    """

    eigenvalues: Any

    def __init__(self, eigenvalues: Variances, mean: Number | UserFunction = 0.0) -> None:
        super().__init__()
        self._keep("eigenvalues", eigenvalues, functions=True)
        self.mean = as_initial(mean)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        own = self._own_modes(space.domain)
        deviations = rows_of(safe_sqrt(self._variances(own, space)))
        mean = self.mean.bound_to(space, seed, paths)
        device = space.place.setup.device

        def drawn(rows: Rows) -> Coeffs:
            numbers = numbers_at(paths, rows)
            xi = standard_normals(seed, numbers, space.fields, space.modes, INITIAL_FIELD, device)
            return deviations(rows) * xi

        random = drawn if own is space.domain else _in_modes_of(space, drawn, own, len(paths))
        return lambda rows: space.place(mean(rows)) + space.place(random(rows))

    def _own_modes(self, domain: Domain) -> Domain:
        """The modes eⱼ. A spectrum goes by the wavenumber, which only the Laplacian's have."""
        return domain.with_laplacian_modes() if is_radial(self.eigenvalues) else domain

    def _variances(self, domain: Domain, space: Space) -> Annotated[Tensor, "[paths] size"]:
        label = "GaussianField: eigenvalues"
        by_field = []
        for own in domain.by_field:
            table = tabulate(
                label, self.eigenvalues, own, space.modes, space.place.setup, space.paths
            )
            by_field.append(check_variances(label, table).flatten(-len(space.modes)))
        copies = space.fields // len(by_field)
        variances = torch.cat(torch.broadcast_tensors(*by_field) * copies, -1)
        # The two parts of a complex field share each variance.
        return variances / 2 if space.is_complex else variances

    def _describe(self, axes: int) -> str:
        return f"random, {variances_text(self.eigenvalues, axes)}\nmean {self.mean._describe(axes)}"


@stored_as("GaussianConstant", "eigenvalues", "mean")
class GaussianConstant(GaussianField):
    """mean + √η ξ, with one normal number ξ for all points. η is the first of the `eigenvalues`."""

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        variances = self._variances(space.domain, space).unflatten(-1, (space.fields, -1))
        deviations = rows_of(safe_sqrt(variances[..., 0]))
        mean = self.mean.bound_to(space, seed, paths)
        # The lift of the walls' data is the mean's to take off.
        ones = rows_of(space.coefficients_of("initial", space.place.setup(1.0), 0.0))
        one_mode = (1,) * len(space.modes)
        device = space.place.setup.device

        def start(rows: Rows) -> Coeffs:
            numbers = numbers_at(paths, rows)
            xi = standard_normals(seed, numbers, space.fields, one_mode, INITIAL_FIELD, device)
            by_field = ones(rows).unflatten(-1, (space.fields, -1))
            random = (deviations(rows) * xi)[..., None] * by_field
            return space.place(mean(rows)) + space.place(random.flatten(1))

        return start

    def _describe(self, axes: int) -> str:
        size = variances_text(self.eigenvalues, axes).partition("(")[2].removesuffix(")")
        return f"random, one number for all points, {size}\nmean {self.mean._describe(axes)}"


def _in_modes_of(space: Space, start: Start, source: Domain, paths: int) -> Start:
    """A `start` of so many `paths` in the modes of `source`, projected on those of `space`."""
    project = projection(source, space.modes, space.domain, space.modes, space.place.setup)
    if space.domain.varies_by_path:
        # Each path has a matrix of its own, so all go at once.
        return rows_of(project(start(np.arange(paths))))
    return lambda rows: project(start(rows))


def is_random(initial: Initial) -> bool:
    """Whether the initial value may depend on the seed or on the paths' numbers."""
    parts = [part for part in initial.modules() if isinstance(part, Initial)]
    is_users = (not type(part).__module__.startswith("torchspde.") for part in parts)
    return any(is_users) or any(isinstance(part, GaussianField) for part in parts)


def as_initial(initial: object) -> Initial:
    """A user's `initial`, which may also be a number or a function of x."""
    if isinstance(initial, Initial):
        return initial
    if isinstance(initial, Tensor | np.ndarray) and initial.ndim > 0:
        raise InputError(
            f"initial is an array of shape {tuple(initial.shape)}: say what it holds with "
            "ts.Coefficients(...) or ts.GridValues(...), or give its points with ts.Table(x, ...)."
        )
    return Profile(initial)
