"""Initial values."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.space import Space
from .._core.complex_pairs import Split, split
from .._core.errors import InputError
from .._core.functions import form_of, require_real
from .._core.module import Part, placed, safe_sqrt
from .._core.stored import stored_as
from .._core.types import Coeffs, Number, Shape
from .._noise.address import INITIAL_FIELD, numbers_at
from .._noise.stream import standard_normals
from .._noise.wiener import Sequenced, check_variances, is_radial, tabulate
from .table import Table

Rows = Annotated[np.ndarray, "paths"]
# From positions in a run's range of paths to their coefficients.
Start = Callable[[Rows], Coeffs]


class Initial(Part):
    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        raise NotImplementedError

    def _keep_parts(self, name: str, value: Any, functions: bool = False) -> None:
        if not callable(value) and _is_complex(value):
            whole = value if isinstance(value, Tensor) else torch.from_numpy(np.asarray(value))
            self._keep("imaginary", whole.imag)
            value = whole.real
        self._keep(name, value, functions)


def _is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_complex, value))
    return value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value)


def rows_of(coefficients: Tensor) -> Start:
    if coefficients.dim() == 1:
        return lambda rows: coefficients.expand(len(rows), -1)
    return lambda rows: coefficients[torch.as_tensor(rows, device=coefficients.device)]


def _layout(
    label: str, tensor: Tensor, count: int, dimensions: int, paths: Sequence[int]
) -> tuple[Shape, int]:
    """The sizes of the axes, and how many last dimensions belong to one path."""
    inner, fields = dimensions + (count > 1), (count,) * (count > 1)
    if tensor.dim() < inner or tensor.shape[:-dimensions] not in (fields, (len(paths), *fields)):
        wanted = ", ".join([*map(str, fields), *["n"] * dimensions])
        raise InputError(
            f"{label} has shape {tuple(tensor.shape)}: give ({wanted}) for all paths, or "
            f"({len(paths)}, {wanted}) for each."
        )
    return tuple(tensor.shape[-dimensions:]), inner


def _whole(initial: Initial, real: Tensor) -> Tensor:
    imaginary = getattr(initial, "imaginary", None)
    return real if imaginary is None else torch.complex(real, imaginary)


def _require_real(initial: Initial, space: Space) -> None:
    if hasattr(initial, "imaginary") and not space.is_complex:
        require_real("initial", 1j)


def real_fields(
    initial: Initial, given: Tensor, space: Space, paths: Sequence[int]
) -> tuple[Tensor, int]:
    """`given` with an axis for the real fields, and how many dimensions belong to one path."""
    _require_real(initial, space)
    count, axes = space.fields // (1 + space.is_complex), space.box.dimensions
    inner = _layout(type(initial).__name__, given, count, axes, paths)[1]
    if not space.is_complex:
        return given, inner
    return split(_whole(initial, given), -1 - axes, count), axes + 1


@stored_as("Profile", "profile")
class Profile(Initial):
    """A function of x, or a constant."""

    profile: Any

    def __init__(self, profile: Number | Callable[..., Any]) -> None:
        super().__init__()
        if callable(profile):
            fix = "It must take one argument, x. In 2D, unpack it: x, y = points."
            form_of("initial", profile, [("x",)], fix, named=False)
        self._keep_parts("profile", profile, functions=True)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        source = self.profile
        if isinstance(source, Table):
            return rows_of(_from_table(source._fitted("initial", space.box), space, paths))
        if space.is_complex and isinstance(source, Tensor):
            each = space.paths.by_field("initial", _whole(self, source), space.fields // 2) + 0j
            source = torch.view_as_real(each * each.new_ones(space.fields // 2)).flatten(-2)
        else:
            _require_real(self, space)
        return rows_of(space.coefficients_of("initial", _by_parts(source, space), -1.0))


def _by_parts(source: Any, space: Space) -> Any:
    """A function of x that may be complex, as one that gives the real and imaginary parts."""
    if not space.is_complex or not callable(source):
        return source
    count, function = space.fields // 2, placed(source, space.place.setup)

    def parts(x: Tensor) -> Split:
        result = function(x)
        if isinstance(result, Split):
            return result
        is_stack = count > 1 and getattr(result, "ndim", 0) > space.box.dimensions
        return Split(result if is_stack or isinstance(result, list | tuple) else [result] * count)

    return parts


def _from_table(table: Table, space: Space, paths: Sequence[int]) -> Tensor:
    """A table without rows serves all fields, as a function of x does."""
    count, axes = space.fields // (1 + space.is_complex), len(table.names)
    inner = _layout("initial", table.values, count, axes, paths)[1] if table._rows else 0
    if not inner or table.values.dim() == inner:
        return space.coefficients_of("initial", _by_parts(table._at, space), -1.0)
    knots = [getattr(table, name) for name in table.names]
    rows = (_by_parts(Table(knots, values, table.periods)._at, space) for values in table.values)
    return torch.stack([space.coefficients_of("initial", row, -1.0) for row in rows])


class Coefficients(Initial):
    """An initial value in the eigenbasis. Modes that are not given start at zero.

    Args:
        coefficients: shaped `([paths,] [fields,] *modes)`, or a function of the mode numbers 1, 2,
            ….
    """

    coefficients: Any

    def __init__(self, coefficients: Sequenced) -> None:
        super().__init__()
        self._keep_parts("coefficients", coefficients, functions=True)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        given, label = self.coefficients, "Coefficients"
        if callable(given):
            table = tabulate(label, given, space.box, space.modes, space.place.setup)
            parts = [table, torch.zeros_like(table)][: 1 + space.is_complex]
            return rows_of(torch.stack(parts).flatten().repeat(space.fields // len(parts)))
        given, inner = real_fields(self, given, space, paths)
        return rows_of(series.resize(given, space.modes).flatten(-inner))


class States(Initial):
    """The coefficients of some paths as a run holds them, at any number of modes."""

    states: Tensor

    def __init__(self, states: Annotated[Tensor, "paths [fields] *modes"]) -> None:
        super().__init__()
        self.register_buffer("states", states)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        axes = len(space.modes) + 1 if space.fields > 1 else len(space.modes)
        return rows_of(series.resize(self.states, space.modes).flatten(-axes))


class GaussianField(Initial):
    """mean + Σⱼ √ηⱼ ξⱼ eⱼ, where ξⱼ depends only on the seed, the path and the mode.

    Args:
        eigenvalues: the variances ηⱼ, in any form that `QWiener` takes.
        mean: a constant, or a function of x.
    """

    eigenvalues: Any

    def __init__(self, eigenvalues: Sequenced, mean: Number | Callable[..., Any] = 0.0) -> None:
        super().__init__()
        self._keep("eigenvalues", eigenvalues, functions=True)
        self.mean = as_initial(mean)

    def bound_to(self, space: Space, seed: int, paths: Sequence[int]) -> Start:
        label, place = "GaussianField: eigenvalues", space.place.setup
        boxes = space.box.by_field
        if is_radial(self.eigenvalues) and not all(box.axes[0].is_laplacian for box in boxes):
            raise InputError(
                f"{label} go by the wavenumber, which the modes of a linear part that varies in x "
                "do not have. Give them as a function of the mode number j."
            )
        tables = [
            tabulate(label, self.eigenvalues, box, space.modes, place, space.paths) for box in boxes
        ]
        by_field = [check_variances(label, table).flatten(-len(space.modes)) for table in tables]
        variances = torch.cat(torch.broadcast_tensors(*by_field) * (space.fields // len(boxes)), -1)
        if space.is_complex:
            # The two parts of a complex field share each variance.
            variances = variances / 2
        deviations = rows_of(safe_sqrt(variances))
        mean = self.mean.bound_to(space, seed, paths)

        def start(rows: Rows) -> Coeffs:
            indices = numbers_at(paths, rows)
            normals = standard_normals(
                seed, indices, space.fields, space.modes, INITIAL_FIELD, place.device
            )
            return space.place(mean(rows)) + space.place(deviations(rows) * normals)

        return start


def as_initial(initial: Any) -> Initial:
    if isinstance(initial, Initial):
        return initial
    if isinstance(initial, Tensor | np.ndarray) and initial.ndim > 0:
        raise InputError(
            f"initial is an array of shape {tuple(initial.shape)}: say what it holds with "
            "ts.Coefficients(...) or ts.GridValues(...), or give its points with ts.Table(x, ...)."
        )
    return Profile(initial)
