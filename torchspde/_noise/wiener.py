"""The covariance Q of the driving noise."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from .._bases import fourier, series, transforms
from .._bases.box import Box, as_box, squared_wavenumbers
from .._bases.intervals import Constant, Interval
from .._bases.space import Space
from .._errors import InputError
from .._functions import Call, form_of, keeps_default, require_coordinate, shaped
from .._module import Part, Placement, placed, safe_sqrt
from .._per_path import PerPath
from .._types import Increments, Number, PerPoint, Shape, Values
from ..spectra import Spectrum

Sequenced = Number | Callable[..., Any]


def tabulate(
    label: str, source: Any, box: Box, modes: Shape, place: Placement, paths: PerPath | None = None
) -> Annotated[Tensor, "[paths] *modes"]:
    """A spectrum, a function of the mode numbers 1, 2, … or a list, for each of `modes`."""
    paths, axes = paths or PerPath(1), len(modes)

    def checked(result: Any) -> Tensor:
        return shaped(label, result, (paths.count,) * paths.lead(result, axes) + modes, place(0.0))

    if isinstance(source, Spectrum):
        k2, spectrum = place(squared_wavenumbers(box, modes)), placed(source, place)
        if not any(
            t.dim() > 1 and paths.lead(t, t.dim() - 1) for t in source.state_dict().values()
        ):
            return checked(spectrum(k2, axes))
        return checked(spectrum(k2.flatten(), axes).reshape(paths.count, *modes))
    if callable(source):
        form = ("j",) if box.dimensions == 1 else ("j1", "j2", "j3")[: box.dimensions]
        fix = f"It must take {box.dimensions} argument(s), the mode number on each axis."
        form_of(label, source, [form], fix, named=False)
        if name := keeps_default(source, box.dimensions):
            raise InputError(f"{label} would get a mode number as its parameter {name}. {fix}")
        numbers = [place(torch.arange(1, n + 1)) for n in modes]
        call = Call(label, placed(source, place), form)
        table = checked(call(*torch.meshgrid(numbers, indexing="ij")))
        if axes == 1:
            require_coordinate(label, lambda j: checked(call(j)), numbers[0], "j")
        return table
    if source.dim() != axes and not paths.lead(source, axes):
        raise InputError(
            f"{label} has shape {tuple(source.shape)}: give a list with one level for each of "
            f"the {box.dimensions} dimension(s), a function or a spectrum."
        )
    return series.resize(place(source), modes)


def check_variances(label: str, values: Tensor) -> Tensor:
    bad = ~((values >= 0) & values.isfinite())
    if not values.is_meta and bad.any():
        index = bad.nonzero()[0]
        mode = ", ".join(str(int(i) + 1) for i in index)
        raise InputError(
            f"{label} is {values[tuple(index)].item():g} for mode {mode}. Eigenvalues are "
            "variances: make each one finite and at least 0."
        )
    return values


class QWiener(Part):
    """W = Σⱼ √ηⱼ βⱼ ẽⱼ, with independent Brownian motions βⱼ.

    Args:
        eigenvalues: the variances ηⱼ: a function of j = 1, 2, … (one argument per axis), a spectrum
            from `ts.spectra`, or a list for finitely many modes.
        basis: gives the modes ẽⱼ. It is the problem's by default.
    """

    eigenvalues: Any

    def __init__(self, eigenvalues: Sequenced, basis: Interval | Box | None = None) -> None:
        super().__init__()
        self._keep("eigenvalues", eigenvalues, functions=True)
        self.basis = None if basis is None else as_box(basis)
        if isinstance(self.eigenvalues, Tensor):
            if self.eigenvalues.numel() == 0:
                raise InputError("QWiener: eigenvalues is empty. List at least one.")
            check_variances("QWiener: eigenvalues", torch.atleast_1d(self.eigenvalues))

    def own_box(self, domain: Box) -> Box:
        box = self.basis or domain
        lengths, wanted = ([axis.length for axis in b.axes] for b in (box, domain))
        if lengths != wanted:
            raise InputError(
                f"The noise's basis has lengths {lengths}: use the problem's, {wanted}."
            )
        return box

    def finite_modes(self, dimensions: int) -> Shape | None:
        listed = isinstance(self.eigenvalues, Tensor) and self.eigenvalues.dim() - dimensions in (
            0,
            1,
        )
        return tuple(self.eigenvalues.shape[-dimensions:]) if listed else None

    def tabulated(
        self, domain: Box, modes: Shape, place: Placement, paths: PerPath | None = None
    ) -> Annotated[Tensor, "[paths] *modes"]:
        label = "QWiener: eigenvalues"
        values = tabulate(label, self.eigenvalues, self.own_box(domain), modes, place, paths)
        return check_variances(label, values)


class ScalarWiener(QWiener):
    """One Brownian motion, the same at every point.

    Args:
        variance: what it gains in a unit of time. A number, or one for each path.
    """

    def __init__(self, variance: float | Tensor = 1.0) -> None:
        super().__init__(variance)
        if self.eigenvalues.numel() != 1 and self.eigenvalues.dim() < 2:
            raise InputError(f"ScalarWiener: variance={variance!r} must be one number.")

    def own_box(self, domain: Box) -> Box:
        return Box(*(Constant(axis.length) for axis in domain.axes))

    def finite_modes(self, dimensions: int) -> Shape:
        return (1,) * dimensions

    def tabulated(
        self, domain: Box, modes: Shape, place: Placement, paths: PerPath | None = None
    ) -> Annotated[Tensor, "[paths] *modes"]:
        label, paths = "ScalarWiener: variance", paths or PerPath(1)
        variance = paths.by_field(label, self.eigenvalues, 1)
        listed = variance.reshape(*variance.shape[:-1], *self.finite_modes(domain.dimensions))
        return check_variances(label, tabulate(label, listed, domain, modes, place, paths))


class BoundNoise:
    """Each field's Q, cut off at `modes`, as a map from increments to grid values."""

    def __init__(self, processes: Sequence[QWiener], modes: Shape, space: Space) -> None:
        self.modes, self.size = modes, space.fields * math.prod(modes)
        self.boxes = [process.own_box(space.box) for process in processes]
        self.scalar = all(isinstance(process, ScalarWiener) for process in processes)
        self._space = space
        tables = [p.tabulated(space.box, modes, space.place.setup, space.paths) for p in processes]
        self._eigenvalues = torch.broadcast_tensors(*tables)
        roots = [
            space.place(safe_sqrt(values).flatten(-len(modes))) for values in self._eigenvalues
        ]
        self.amplitudes = torch.cat(roots, -1)
        self._maps = [
            transforms.synthesis(box.axes, modes, space.grids, space.place, scale=root)
            for box, root in zip(self.boxes, roots, strict=True)
        ]

    def __call__(self, increments: Increments) -> Values:
        if len(self._maps) == 1:
            return self._maps[0](increments)
        parts = increments.chunk(len(self._maps), dim=-1)
        return torch.cat([to(part) for to, part in zip(self._maps, parts, strict=True)], dim=-1)

    def variance(self) -> PerPoint:
        """Σⱼ ηⱼ ẽⱼ(x)² on the grid."""
        parts = []
        for box, values in zip(self.boxes, self._eigenvalues, strict=True):
            for axis, (basis, grid) in enumerate(
                zip(box.axes, self._space.grids, strict=True), -len(self.modes)
            ):
                values = fourier.sum_of_squares(basis, grid, values, axis)
            parts.append(values.flatten(-len(self.modes)))
        return self._space.place(torch.cat(parts, -1))
