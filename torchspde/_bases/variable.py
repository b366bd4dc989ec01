"""The modes of an operator with variable coefficients, ∂ₓ(D(x) ∂ₓu) + V(x)u."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.stored import stored_as
from . import eigenvectors, elements
from .axis import Axis, ModeValues, RobinCoefficients
from .computed import Computed, digest, paths_of, robins_for
from .elements import Eigenpairs
from .grids import EXACT, PointArray, WavenumberBounds
from .intervals import Dirichlet, Neumann, Periodic
from .mixed import Mixed
from .per_path_axis import PerPathAxis
from .pieces import Pieces, find_breaks
from .wavenumbers import wavenumber_bounds

# The diffusivity D in the first row, and the potential V in the second.
CoefficientValues = Annotated[Tensor, "2 points"]
CoefficientFunction = Callable[[Tensor], CoefficientValues]
_MOST_MISFIT = 1e-3
_LEAST_JUMP = 1e-3
# A part of the interval that gets fewer modes than this is not resolved.
_LEAST_LOCAL_MODES = 4


def _unit(x: Tensor) -> CoefficientValues:
    """The Laplacian's coefficients. Released pickles name this function."""
    return torch.stack([torch.ones_like(x), torch.zeros_like(x)])


def laplacian_axis(start: float, length: float, robins: RobinCoefficients | None) -> Axis:
    """The cheapest form of the Laplacian's modes between these walls."""
    if robins is None:
        return Periodic(length, origin=start)
    given = [EXACT(robin) for robin in robins if robin is not None]
    if not given:
        return Dirichlet(length, origin=start)
    paths = paths_of(robins)
    learns = any(robin.requires_grad for robin in given)
    has_constant_mode = len(given) == 2 and bool(((given[0] == 0) & (given[1] == 0)).any())
    if has_constant_mode and not learns and paths is None:
        return Neumann(length, origin=start)
    # `Mixed` has no mode that grows, and no gradient where one is about to.
    if all((robin >= 0).all() for robin in given) and not (has_constant_mode and learns):
        return Mixed(start, length, robins)
    if paths is None:
        return SturmLiouville(start, length, robins, None)
    each = [laplacian_axis(start, length, robins_for(robins, path)) for path in range(paths)]
    return PerPathAxis(each, robins)


@stored_as("Variable")
class SturmLiouville(Computed):
    """The eigenfunctions of ∂ₓ(D ∂ₓu) + Vu, by Legendre elements.

    `coefficients` gives D and V at x, or is their fit. None stands for the Laplacian.
    """

    most_modes = 1024

    def __init__(
        self,
        start: float,
        length: float,
        robins: RobinCoefficients | None,
        coefficients: CoefficientFunction | Pieces | None,
    ) -> None:
        super().__init__(start, length, robins)
        self.is_laplacian = coefficients is None
        self.source = coefficients or _unit
        self._solved: dict[int, Eigenpairs] = {}

    def _sampled(self, along: PointArray) -> CoefficientValues:
        assert not isinstance(self.source, Pieces)
        values = self.source(EXACT(along + self.start))
        is_bad = ~values.isfinite().all(0) | (values[0] <= 0)
        if is_bad.any():
            first = int(is_bad.nonzero()[0])
            D, V = values[:, first].tolist()
            raise InputError(
                f"At x={along[first] + self.start:g} the linear part has the diffusivity {D:g} and "
                f"the potential {V:g}. Make both finite and the diffusivity above 0, or move the "
                "term to the drift."
            )
        return values

    def _spread_points(self, count: int, offset: float = 0.5) -> PointArray:
        return (np.arange(count) + offset) * self.length / count

    @functools.cached_property
    def coefficients(self) -> Pieces:
        """D and V as polynomials on pieces, measured from the start."""
        if isinstance(self.source, Pieces):
            return self.source
        D, V = self._sampled(self._spread_points(256)).detach()
        potential_scale = V.abs().max() + D.mean() / self.length**2
        peak = self._sampled(self._spread_points(8192))[1].detach().abs().max()
        if peak > 100 * potential_scale:
            # Measured against the rest, the rounding in a narrow well would look rough.
            potential_scale = peak

        def relative(along: PointArray) -> Tensor:
            own_D, own_V = self._sampled(along)
            return torch.stack([own_D / D.max(), D.min() / own_D, own_V / potential_scale])

        found = find_breaks(relative, self.length)
        fit = Pieces.through(self._sampled, found.breaks)
        if found.misfit > _MOST_MISFIT or fit(np.linspace(0, self.length, 4096))[0].min() <= 0:
            x = self.start + round(found.worst_point / self.length, 4) * self.length
            raise InputError(
                f"The linear part's coefficients are too rough near x={x:.3g} for "
                f"{len(found.breaks) - 1} smooth pieces. Keep the potential finite and the "
                "diffusivity away from 0, smooth noisy data, or move the rough part to the drift."
            )
        return fit

    @property
    def has_potential(self) -> bool:
        return not self.is_laplacian and bool(self.coefficients.series[1].any())

    @property
    def learns(self) -> bool:
        return super().learns or self.coefficients.series.requires_grad

    def settle(self) -> None:
        self.source = self.coefficients

    def _operator_text(self) -> Sequence[str]:
        if self.is_laplacian:
            return ()
        # In single precision, so that another machine's rounding leaves it as it is.
        values = self.coefficients(self._spread_points(1024, 0.382)).detach()
        scales = values.abs().amax(1, keepdim=True).clamp(min=1e-300)
        millionths = (values / scales * 1e6).round().long()
        content = millionths.numpy().tobytes() + scales.float().numpy().tobytes()
        return [f"coefficients #{digest(content)}"]

    def _with_laplacian_modes(self) -> Axis:
        return self if self.is_laplacian else laplacian_axis(self.start, self.length, self._robins)

    def _resolution_fault(self, modes: int) -> str | None:
        if self.is_laplacian:
            return None
        # The modes' wavenumbers go as 1/√D, so a slow layer can take them all.
        x = self._spread_points(256)
        density = self.coefficients(x)[0].detach().numpy() ** -0.5
        sparse = density.argsort()[len(x) // 10]
        share = density[sparse] / density.mean()
        if share >= 0.25 or share * modes >= _LEAST_LOCAL_MODES:
            return None
        return (
            f"The slowest modes gather where the diffusivity is small, so modes={modes} leaves "
            f"next to none for x={self.start + x[sparse]:.3g}. The initial value, the drift and "
            f"the noise are lost there. Use at least {math.ceil(_LEAST_LOCAL_MODES / share)} modes."
        )

    def _wavenumber_bounds(self, modes: int) -> WavenumberBounds:
        """They serve the Laplacian's modes too."""
        return wavenumber_bounds(self.coefficients, modes, elements.wall_layer_rate(self._robins))

    @property
    def _has_jumps(self) -> bool:
        inner = self.coefficients.breaks[1:-1]
        if self.is_laplacian or not len(inner):
            return False
        before, after = (self.coefficients(inner + s * self.length)[0] for s in (-1e-9, 1e-9))
        return bool(((after - before).abs() > _LEAST_JUMP * before).any())

    def _couplings(self, modes: int) -> Annotated[Tensor, "modes modes"] | None:
        found = self._eigenpairs(modes).couplings
        if not any(group.numbers[1] < modes for group in found):
            return None
        couplings = np.zeros((modes, modes))
        for numbers, matrix in found:
            kept = numbers[numbers < modes]
            couplings[np.ix_(kept, kept)] = matrix[: len(kept), : len(kept)]
        return EXACT(couplings)

    def _eigenpairs(self, modes: int) -> Eigenpairs:
        """At least `modes` eigenpairs."""
        self.require_modes(modes)
        count = eigenvectors.count_to_compute(modes)
        if count in self._solved:
            return self._solved[count]
        if self.learns:
            with torch.enable_grad():
                self._solved[count] = self._solve(count)
        else:
            fit = self.coefficients
            exact_fit = fit.breaks.tobytes() + fit.series.numpy().tobytes()
            remembered = _few_modes if count <= _FEW_MODES else _many_modes
            self._solved[count] = remembered(self, exact_fit, count)
        return self._solved[count]

    def _solve(self, count: int) -> Eigenpairs:
        bounds = self._wavenumber_bounds(count)
        return elements.eigenpairs(self.coefficients, self._robins, bounds, count)

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        eigenvalues = self._eigenpairs(modes).eigenvalues
        return eigenvectors.with_exact_zeros(eigenvalues, 1e-14)[:modes]

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        functions = self._eigenpairs(modes).functions
        along = x - self.start
        if self._robins is None:
            along = along % self.length
        table = Pieces(functions.breaks, functions.series[:modes])(along, derivative).T
        return table if derivative else self._zero_at_held_walls(table, along)

    def setup_seconds(self, modes: int) -> float:
        return 0.03 + 2e-8 * eigenvectors.count_to_compute(modes) ** 3


def _solve_for_good(axis: SturmLiouville, exact_fit: bytes, count: int) -> Eigenpairs:
    """Eigenpairs that later solves may use. `exact_fit` keeps nearly equal axes apart."""
    with torch.inference_mode(False), torch.no_grad():
        return axis._solve(count)


# Small bases take little room, and a run may have one for each path.
_FEW_MODES = 91
_few_modes = functools.lru_cache(maxsize=256)(_solve_for_good)
_many_modes = functools.lru_cache(maxsize=16)(_solve_for_good)
