"""The eigenbasis of ∂ₓ(D(x) ∂ₓu) + V(x)u."""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.stored import stored_as
from . import eigenvectors, elements
from .axis import Axis, ModeValues, RobinCoefficients
from .grids import EXACT, PointArray, WavenumberBounds
from .intervals import Dirichlet, Neumann, Periodic
from .mixed import Computed, Mixed, pinned
from .pieces import Pieces, find_breaks

Coefficients = Callable[[Tensor], Annotated[Tensor, "2 points"]]
_MOST_MISFIT = 1e-3
_LEAST_MODES = 4


def _unit(x: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(x), torch.zeros_like(x)])


def laplacian_axis(start: float, length: float, ratios: RobinCoefficients | None) -> Axis:
    """The cheapest basis that has these walls."""
    if ratios is None:
        return Periodic(length, origin=start)
    given = [EXACT(ratio) for ratio in ratios if ratio is not None]
    if not given:
        return Dirichlet(length, origin=start)
    if len(given) == 2 and not any(given) and not any(r.requires_grad for r in given):
        return Neumann(length, origin=start)
    if all(ratio >= 0 for ratio in given) and (len(given) == 1 or any(given)):
        return Mixed(start, length, ratios)
    return SturmLiouville(start, length, ratios, None)


@stored_as("Variable")
class SturmLiouville(Computed):
    """`coefficients` gives D and V at x, or is their fit. None is the Laplacian."""

    most_modes = 1024

    def __init__(
        self,
        start: float,
        length: float,
        ratios: RobinCoefficients | None,
        coefficients: Coefficients | Pieces | None,
    ) -> None:
        super().__init__(start, length, ratios)
        self.is_laplacian, self.source = coefficients is None, coefficients or _unit
        self._solved: dict[int, tuple[Tensor, Pieces]] = {}

    def _sampled(self, along: PointArray) -> Annotated[Tensor, "2 points"]:
        assert not isinstance(self.source, Pieces)
        both = self.source(EXACT(along + self.start))
        if (bad := ~both.isfinite().all(0) | (both[0] <= 0)).any():
            (D, V), x = both[:, bad][:, 0].tolist(), along[bad.numpy()][0] + self.start
            raise InputError(
                f"At x={x:g} the linear part has the diffusivity {D:g} and the potential {V:g}. "
                "Make both finite and the diffusivity above 0, or move the term to the drift."
            )
        return both

    @functools.cached_property
    def coefficients(self) -> Pieces:
        if isinstance(self.source, Pieces):
            return self.source
        D, V = self._sampled((np.arange(256) + 0.5) * self.length / 256).detach()
        height = V.abs().max() + D.mean() / self.length**2

        def relative(along: PointArray) -> Tensor:
            own = self._sampled(along)
            return torch.stack([own[0] / D.max(), D.min() / own[0], own[1] / height])

        breaks, misfit, worst = find_breaks(relative, self.length)
        fit = Pieces.through(self._sampled, breaks)
        if misfit > _MOST_MISFIT or fit(np.linspace(0, self.length, 4096))[0].min() <= 0:
            x = self.start + round(worst / self.length, 4) * self.length
            raise InputError(
                f"The linear part's coefficients are too rough near x={x:.3g} for "
                f"{len(breaks) - 1} smooth pieces. Keep the potential finite and the diffusivity "
                "away from 0, smooth noisy data, or move the rough part to the drift."
            )
        return fit

    @property
    def learns(self) -> bool:
        return super().learns or self.coefficients.series.requires_grad

    def settle(self) -> None:
        self.source = self.coefficients

    def _identity(self) -> tuple[Any, ...]:
        if self.is_laplacian:
            return super()._identity()
        # In single precision, so that another machine's rounding leaves it as it is.
        values = self.coefficients((np.arange(1024) + 0.382) * self.length / 1024).detach()
        scale = values.abs().amax(1, keepdim=True).clamp(min=1e-300)
        parts = (values / scale * 1e6).round().long().numpy().tobytes(), scale.float().numpy()
        digest = hashlib.sha256(parts[0] + parts[1].tobytes()).hexdigest()[:12]
        return *super()._identity(), f"coefficients #{digest}"

    plain = property(lambda self: self._with_laplacian_modes())  # BRIDGE

    def _resolution_fault(self, modes: int) -> str | None:
        if self.is_laplacian:
            return None
        # The modes' wavenumbers go as 1/√D, so a slow layer can take them all.
        x = (np.arange(256) + 0.5) * self.length / 256
        density = self.coefficients(x)[0].detach().numpy() ** -0.5
        sparse = density.argsort()[len(x) // 10]
        share = density[sparse] / density.mean()
        if share >= 0.25 or share * modes >= _LEAST_MODES:
            return None
        return (
            f"The slowest modes gather where the diffusivity is small, so modes={modes} leaves "
            f"next to none for x={self.start + x[sparse]:.3g}. The initial value, the drift and "
            f"the noise are lost there. Use at least {math.ceil(_LEAST_MODES / share)} modes."
        )

    def _with_laplacian_modes(self) -> Axis:
        return (
            self
            if self.is_laplacian
            else laplacian_axis(self.start, self.length, self.robin_coefficients)
        )

    def _wavenumber_bounds(self, modes: int) -> WavenumberBounds:
        """By the WKB count ∫√((λ + V)/D) dx = iπ. It serves the Laplacian's modes too."""
        breaks, shares = self.coefficients.breaks, (np.arange(64) + 0.5) / 64
        x = breaks[:-1, None] + np.diff(breaks)[:, None] * shares
        D, V = self.coefficients(x.ravel()).detach().numpy().reshape(2, *x.shape)
        turns, height = (modes + 2) * math.pi, D.min() / self.length**2
        while np.sqrt((height + V - V.max()).clip(0) / D).mean(1) @ np.diff(breaks) < turns:
            height *= 1.1
        inward = [-EXACT(r).item() for r in self.robin_coefficients or () if r is not None]
        # A mode that has decayed to nothing needs no more points.
        local = np.sqrt(np.minimum(np.abs(height + V - V.max()), height) / D).max(1)
        return WavenumberBounds(breaks, np.maximum(local, max([turns / self.length, *inward])))

    def _eigenpairs(self, modes: int) -> tuple[Tensor, Pieces]:
        self.require_modes(modes)
        if (count := eigenvectors.tier(modes)) not in self._solved:
            if self.learns:
                with torch.enable_grad():
                    self._solved[count] = self._solve(count)
            else:
                fit = self.coefficients
                exactly = fit.breaks.tobytes() + fit.series.numpy().tobytes()
                self._solved[count] = _remembered(self, exactly, count)
        return self._solved[count]

    def _solve(self, count: int) -> tuple[Tensor, Pieces]:
        return elements.eigenpairs(
            self.coefficients, self.robin_coefficients, self._wavenumber_bounds(count), count
        )

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        return self._eigenpairs(modes)[0][:modes]

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        functions, along = self._eigenpairs(modes)[1], x - self.start
        along = along % self.length if self.robin_coefficients is None else along
        table = Pieces(functions.breaks, functions.series[:modes])(along, derivative).T
        return pinned(self, along, derivative, table)

    def setup_seconds(self, modes: int) -> float:
        return 0.03 + 2e-8 * eigenvectors.tier(modes) ** 3


@functools.lru_cache(maxsize=16)
def _remembered(axis: SturmLiouville, exactly: bytes, count: int) -> tuple[Tensor, Pieces]:
    with torch.inference_mode(False), torch.no_grad():
        return axis._solve(count)
