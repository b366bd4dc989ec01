"""The equation, free of any resolution."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .. import _validate
from .._bases.box import Box, as_box
from .._bases.intervals import Interval
from .._errors import InputError
from .._module import Placement
from .._noise.wiener import QWiener, ScalarWiener
from .._types import Number, Shape
from .description import describe
from .diffusion import AdditiveDiffusion, Diffusion
from .drift import Drift
from .initial import Initial, as_initial
from .linear import LinearPart
from .regularity import Regularity


def _parts(name: str, given: Any, kind: type, examples: str) -> nn.ModuleList:
    parts = list(given) if isinstance(given, list | tuple | nn.ModuleList) else [given]
    for part in parts:
        if not isinstance(part, kind):
            raise InputError(f"{name}={part!r} is not valid: wrap it in {examples}.")
    return nn.ModuleList(parts)


class SPDE(nn.Module):
    """dX = (AX + F(X)) dt + B(X) dW on a box, from time 0 to `t_final`.

    Args:
        basis: the domain and its walls: `Dirichlet`, `Neumann`, `Periodic`, or a `Box` of them.
        linear: A, a `Laplacian` or a `LaplacianFunction`. A system may list one for each field.
        drift: F. A list of drifts is summed.
        diffusion: B. Leave out both it and `noise` for a deterministic equation.
        noise: W, a `QWiener` or a `ScalarWiener`. Each field has its own independent noise, and a
            system may list one for each.
        initial: a number, a function of x, a `Table`, `Coefficients`, `GridValues` or a
            `GaussianField`.
        t_final: the time at which the solution ends.
        fields: the number of unknowns in a system.
        calculus: "ito", or "stratonovich", which adds the Itô correction to the drift.
        regularity: lets studies balance the sizes and state the order to expect.
        exact: `exact(t, beta, *i)` gives the exact solution's coefficients for the mode numbers i,
            from the standard Brownian motions `beta` at time t, shaped (paths, noise_modes).
    """

    _anchor: Tensor

    def __init__(
        self,
        basis: Interval | Box,
        linear: LinearPart | Sequence[LinearPart],
        drift: Drift | Sequence[Drift] | None = None,
        diffusion: Diffusion | None = None,
        noise: QWiener | Sequence[QWiener] | None = None,
        initial: Initial | Number | Callable[..., Any] = 0.0,
        t_final: float = 1.0,
        *,
        fields: int = 1,
        calculus: Literal["ito", "stratonovich"] = "ito",
        regularity: Regularity | None = None,
        exact: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        if diffusion is None and noise is None:
            diffusion, noise = AdditiveDiffusion(0.0), ScalarWiener()
        if diffusion is None or noise is None:
            raise InputError(
                "Give both diffusion and noise, or neither for a deterministic equation. "
                "Plain additive noise is diffusion=ts.AdditiveDiffusion()."
            )
        self.basis, self._box = basis, as_box(basis)
        self.fields = _validate.count("fields", fields, most=256)
        self.t_final = _validate.positive("t_final", t_final)
        self.calculus = _validate.choice("calculus", calculus, ("ito", "stratonovich"))
        linears = _parts("linear", linear, LinearPart, "ts.Laplacian or ts.LaplacianFunction")
        drifts = [] if drift is None else drift
        terms = _parts("drift", drifts, Drift, "ts.PointwiseDrift or ts.GeneralDrift")
        _parts("diffusion", [diffusion], Diffusion, "ts.PointwiseDiffusion or ts.GeneralDiffusion")
        noises = _parts("noise", noise, QWiener, "ts.QWiener")
        for name, parts in (("linear", linears), ("noise", noises)):
            if len(parts) not in (1, self.fields):
                raise InputError(
                    f"{name} lists {len(parts)} entries, but fields={self.fields}. Give one "
                    "entry, or one for each field."
                )
        # Each attribute is what was given, so `problem.linear.diffusivity` reads as written.
        self.linear: Any = linear if isinstance(linear, LinearPart) else linears
        self.drift: Any = drift if drift is None or isinstance(drift, Drift) else terms
        self.diffusion: Diffusion = diffusion
        self.noise: Any = noise if isinstance(noise, QWiener) else noises
        self.initial = as_initial(initial)
        if not (regularity is None or isinstance(regularity, Regularity)):
            raise InputError(f"regularity={regularity!r} is not valid: give a ts.Regularity.")
        self.regularity, self.exact = regularity, exact
        # `.to()` moves this too, and `solve` reads its default dtype and device from it.
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64), persistent=False)

    def __repr__(self) -> str:
        return describe(self)

    @property
    def basis_box(self) -> Box:
        """The basis, as a `Box` in one dimension too."""
        return self._box

    @property
    def default_placement(self) -> Placement:
        return Placement(self._anchor.dtype, self._anchor.device)

    def listed_parts(self, name: str) -> list[Any]:
        """The terms of "drift", or the entries of "linear" or "noise"."""
        part = getattr(self, name)
        return [] if part is None else list(part) if isinstance(part, nn.ModuleList) else [part]

    def finite_noise_modes(self) -> Shape | None:
        """The modes that hold all of the noise, if it has finitely many."""
        shapes = [noise.finite_modes(self._box.dimensions) for noise in self.listed_parts("noise")]
        return None if None in shapes else tuple(max(sizes) for sizes in zip(*shapes, strict=True))

    def needs_grid(self) -> bool:
        scalar = all(isinstance(noise, ScalarWiener) for noise in self.listed_parts("noise"))
        return self.diffusion.needs_grid(scalar)
