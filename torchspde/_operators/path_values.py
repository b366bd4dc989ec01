"""Values that differ from path to path: where a problem holds them, and the problem on some rows.

Each such tensor has a row for each path. One that a user's function or module holds is out of
reach here, and works only on all paths at once.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .. import spectra
from .._bases.conditions import Condition, Robin
from .._core.errors import InputError
from .._core.module import Part
from .._core.per_path import as_rows, require_unambiguous
from .._noise.address import numbers_at
from .._noise.wiener import QWiener, ScalarWiener
from .description import parameters_of
from .diffusion import AdditiveDiffusion, ProportionalDiffusion
from .drift import AffineDrift
from .grid_values import GridValues
from .initial import Coefficients, Initial, Profile, States
from .jumps import Jumps
from .linear import Laplacian
from .media import RandomMedium
from .replaced import with_tensors
from .spde import SPDE
from .table import Table

Held = TypeVar("Held")
Positions = Sequence[int] | np.ndarray
_MOST_EXTREME_ROWS = 4

# What an attribute holds for one path: a number, a number for each field, a list of modes, or an
# array for each field. A complex field counts once in "by whole field" and "array", and else twice.
Layout = Literal["number", "by field", "by whole field", "by mode", "array", "state"]

# The attributes that may have a row for each path. A new kind of part adds its line here.
_LAYOUTS: dict[type[Part], dict[str, Layout]] = {
    Laplacian: {"diffusivity": "by field", "power": "by field", "shift": "by field"},
    AffineDrift: {"constant": "by field", "slope": "by field"},
    Jumps: {"rate": "number", "size": "by field"},
    AdditiveDiffusion: {"sigma": "by field"},
    ProportionalDiffusion: {"sigma": "number"},
    QWiener: {"eigenvalues": "by mode", "correlation_time": "number", "hurst": "number"},
    ScalarWiener: {"eigenvalues": "number"},
    spectra.Spectrum: {"amplitude": "number"},
    spectra.PowerLaw: {"exponent": "number"},
    spectra.Matern: {"length_scale": "number", "smoothness": "number"},
    spectra.Gaussian: {"length_scale": "number"},
    RandomMedium: {"_paths": "number"},
    Condition: {"g": "number"},
    Robin: {"a": "number", "b": "number"},
    Profile: {"profile": "by whole field", "imaginary": "by whole field"},
    Coefficients: {"coefficients": "array", "imaginary": "array"},
    States: {"states": "state"},
    GridValues: {"values": "array", "imaginary": "array"},
}


@dataclass(frozen=True, eq=False)
class PathTensor:
    """A tensor with a row for each path: an attribute of `owner`, or else a formula's parameter."""

    name: str
    held: Tensor
    # The same values, with the paths on the first axis.
    rows: Annotated[Tensor, "paths ..."]
    owner: nn.Module | None = None
    # The number of fields that a single column stands for.
    fields: int = 1
    # For an array, the shape of one path's as a message spells it.
    row_shape: str | None = None

    def at(self, positions: Positions) -> Tensor:
        """Some rows. A single one loses the axis of paths, and so is an ordinary value."""
        if len(positions) == 1:
            return self.rows[int(positions[0])]
        chosen = self.rows[torch.as_tensor(np.array(positions), device=self.rows.device)]
        if len(chosen) == self.fields:
            # This column could be taken for a value for each field.
            return chosen.expand(-1, self.fields)
        return chosen

    def require_paths(self, paths: int) -> None:
        count = len(self.rows)
        if count == paths:
            return
        label = self.name if self.owner is None else f"{type(self.owner).__name__}: {self.name}"
        fix = "give it one row for each path"
        if self.row_shape is not None:
            fix = f"give ({self.row_shape}) for all paths or ({paths}, {self.row_shape}) for each"
        raise InputError(
            f"{label} has values for {count} paths, and this run has {paths}. Its shape is "
            f"{tuple(self.held.shape)}. Pass paths={count}, or {fix}."
        )


def _parts_within(modules: Iterable[nn.Module | None]) -> Iterator[Part]:
    """The parts among `modules` and their descendants, but for those in a user's own module."""
    for module in modules:
        if isinstance(module, Part):
            yield module
        if isinstance(module, Part | nn.ModuleList):
            yield from _parts_within(module.children())


def _array(owner: Part, name: str, axes: int, fields: int) -> PathTensor | None:
    """An attribute that is shaped ([paths,] [fields,] *axes), if it has the paths."""
    held = getattr(owner, name)
    sizes = ["n"] * axes
    if fields > 1:
        sizes.insert(0, str(fields))
    if held.dim() != len(sizes) + 1:
        return None
    return PathTensor(name, held, held, owner, row_shape=", ".join(sizes))


def _attributes(modules: Iterable[nn.Module | None]) -> Iterator[tuple[Part, str, Layout]]:
    """Each attribute within `modules` that may have rows, as its part, its name and its layout."""
    for part in _parts_within(modules):
        layouts: dict[str, Layout] = {}
        for base in reversed(type(part).__mro__):
            layouts.update(_LAYOUTS.get(base, {}))
        for name, layout in layouts.items():
            yield part, name, layout


def _fields_served(part: Part, layout: Layout, problem: SPDE) -> int:
    if layout in ("number", "by mode"):
        return 1
    if isinstance(part, Laplacian):
        return problem.fields // len(problem.listed_parts("linear"))
    if layout in ("by whole field", "array"):
        return problem._whole_fields
    return problem.fields


def _path_tensor(part: Part, name: str, layout: Layout, problem: SPDE) -> PathTensor | None:
    """The attribute `name` of a part, if it has an axis of paths."""
    held = getattr(part, name, None)
    if isinstance(part, Profile) and isinstance(part.profile, Table):
        table = part.profile
        own = "values" if name == "profile" else name
        fields = _fields_served(part, layout, problem)
        return _array(table, own, len(table.names), fields) if hasattr(table, own) else None
    if not isinstance(held, Tensor) or held.dim() < 2:
        return None
    fields = _fields_served(part, layout, problem)
    if layout in ("by mode", "array", "state"):
        return _array(part, name, problem._mode_axes, fields)
    rows = as_rows(held, fields)
    return None if rows is None else PathTensor(name, held, rows, part, fields)


def _in_parts(modules: Iterable[nn.Module | None], problem: SPDE) -> list[PathTensor]:
    tensors = (_path_tensor(*attribute, problem) for attribute in _attributes(modules))
    return [tensor for tensor in tensors if tensor is not None and len(tensor.rows) > 1]


def media_of(problem: SPDE) -> list[RandomMedium]:
    """The parameters of its formulas that are drawn for each path."""
    return [value for value in parameters_of(problem).values() if isinstance(value, RandomMedium)]


def with_media(root: Held, problem: SPDE, seed: int, paths: Sequence[int]) -> Held:
    """`root`, or a copy of it in which the media of `problem` are those of these paths."""
    media = media_of(problem)
    if not media:
        return root
    numbers = numbers_at(paths, np.arange(len(paths)))
    others = [medium for medium in media if not medium.is_drawn_for(seed, numbers)]
    replacements = {id(medium): medium.drawn_for(seed, numbers) for medium in others}
    return with_tensors(root, replacements) if others else root


def _terms(problem: SPDE) -> list[nn.Module]:
    children = [child for child in problem.children() if child is not problem.initial]
    return [*children, *media_of(problem)]


def in_terms(problem: SPDE) -> list[PathTensor]:
    """The per-path tensors that a step may read: all but those of the initial value's parts."""
    in_formulas = [
        PathTensor(name, value, value)
        for name, value in parameters_of(problem).items()
        if isinstance(value, Tensor) and value.dim() == 2 and len(value) > 1
    ]
    in_formulas += [
        PathTensor(name, value.values, value.values, row_shape=", ".join("n" * len(value.names)))
        for name, value in parameters_of(problem).items()
        if isinstance(value, Table) and math.prod(value._rows) > 1
    ]
    return [*in_formulas, *_in_parts(_terms(problem), problem)]


def in_initial(initial: Initial | None, problem: SPDE) -> list[PathTensor]:
    """The per-path tensors of an initial value for `problem`."""
    return _in_parts([initial], problem)


def require_rows(problem: SPDE, initial: Initial | None, paths: int) -> None:
    """Refuse values for another number of paths, and those that could as well be for fields."""
    for part, name, layout in _attributes([*_terms(problem), initial]):
        held = getattr(part, name, None)
        if layout in ("by field", "by whole field") and isinstance(held, Tensor):
            label = f"{type(part).__name__}: {name}"
            require_unambiguous(label, held, _fields_served(part, layout, problem), paths)
    for tensor in [*in_terms(problem), *in_initial(initial, problem)]:
        tensor.require_paths(paths)


def extreme_rows(tensors: Sequence[PathTensor]) -> list[int]:
    """A few rows, among which the first tensors take their least and their largest values."""
    rows = []
    for tensor in tensors:
        if not tensor.rows.is_meta:
            table = tensor.rows.detach().flatten(1)
            sizes = table.sum(1) if tensor.row_shape is None else table.norm(dim=1)
            rows += [int(sizes.argmax()), int(sizes.argmin())]
    return list(dict.fromkeys(rows))[:_MOST_EXTREME_ROWS] or [0]


def row_count(problem: SPDE) -> int:
    """The number of paths that `problem` has values for, which is 1 if they all share them."""
    tensors = [*in_terms(problem), *in_initial(problem.initial, problem)]
    return len(tensors[0].rows) if tensors else 1


def with_rows(root: Held, tensors: Sequence[PathTensor], positions: Positions) -> Held:
    """A copy of `root`, such as a problem, in which `tensors` keep only the rows at `positions`."""
    replacements = {id(tensor.held): tensor.at(positions) for tensor in reversed(tensors)}
    owners = [tensor.owner for tensor in tensors]
    root, owners = with_tensors((root, owners), replacements)
    # Parts that share one tensor may each need it in another shape.
    for tensor, owner in zip(tensors, owners, strict=True):
        if owner is not None:
            delattr(owner, tensor.name)
            owner.register_buffer(tensor.name, tensor.at(positions))
    return root


def renew(problem: SPDE) -> None:
    """Bring what a copy with other rows has derived from its tensors up to date."""
    # The original was checked against these notes, and they hold all of its rows.
    vars(problem).pop("_folded", None)
    vars(problem).pop("_derived", None)
    problem._keep_walls()
