"""The covariance Q of the driving noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.box import Box, as_box, rates, resolved
from .._bases.intervals import Constant, Interval
from .._core.errors import InputError
from .._core.functions import Call, form_of, keeps_default, require_coordinate, shaped
from .._core.module import Part, Placement, placed
from .._core.per_path import PerPath
from .._core.types import Number, Shape
from ..spectra import Spectrum, White

Sequenced = Number | Callable[..., Any]


def tabulate(
    label: str, source: Any, box: Box, modes: Shape, place: Placement, paths: PerPath | None = None
) -> Annotated[Tensor, "[paths] *modes"]:
    """A spectrum, a function of the mode numbers 1, 2, … or a list, for each of `modes`."""
    paths, axes = paths or PerPath(1), len(modes)

    def checked(result: Any) -> Tensor:
        return shaped(label, result, (paths.count,) * paths.lead(result, axes) + modes, place(0.0))

    if isinstance(source, Spectrum):
        k2, spectrum = place(-rates(box, modes)).clamp(min=0), placed(source, place)
        if not any(
            t.dim() > 1 and paths.lead(t, t.dim() - 1) for t in source.state_dict().values()
        ):
            return checked(spectrum(k2, box.coordinates))
        return checked(spectrum(k2.flatten(), box.coordinates).reshape(paths.count, *modes))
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


def is_radial(source: Any) -> bool:
    """Whether its variances go by the wavenumber, which only the Laplacian's modes have."""
    return isinstance(source, Spectrum) and type(source) is not White


def plain(box: Box) -> Box:
    return box if box.axes[0].is_laplacian else Box(box.axes[0].plain)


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
        """The noise's modes, for a field whose own are those of `domain`."""
        if self.basis is None:
            return plain(domain) if is_radial(self.eigenvalues) else domain
        box = resolved([self.basis])
        lengths, wanted = ([axis.length for axis in b.axes] for b in (box, domain))
        if len(lengths) != len(wanted) or not np.allclose(lengths, wanted, 1e-14, 0):
            raise InputError(
                f"The noise's basis has lengths {lengths}: use the problem's, {wanted}."
            )
        axes = [
            replace(axis, origin=own.start) if isinstance(axis, Interval) else axis
            for axis, own in zip(box.axes, domain.axes, strict=True)
        ]
        places = [[(axis.start, axis.coordinates) for axis in each] for each in (axes, domain.axes)]
        if places[0] != places[1]:
            raise InputError(f"The noise's basis {box!r} must lie on the problem's domain.")
        return Box(*axes)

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
        (box := self.own_box(domain)).require_modes(modes)
        values = tabulate(label, self.eigenvalues, box, modes, place, paths)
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
        return Box(*(Constant(axis.length, origin=axis.start) for axis in domain.axes))

    def finite_modes(self, dimensions: int) -> Shape:
        return (1,) * dimensions

    def tabulated(
        self, domain: Box, modes: Shape, place: Placement, paths: PerPath | None = None
    ) -> Annotated[Tensor, "[paths] *modes"]:
        label, paths = "ScalarWiener: variance", paths or PerPath(1)
        variance = paths.by_field(label, self.eigenvalues, 1)
        listed = variance.reshape(*variance.shape[:-1], *self.finite_modes(domain.dimensions))
        return check_variances(label, tabulate(label, listed, domain, modes, place, paths))
