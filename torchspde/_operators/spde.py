"""The equation, free of any resolution."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import torch
from torch import Tensor, nn

from .._bases.axis import EXACT, Axis
from .._bases.box import Box, as_box, box_of, domain_of, modules_of
from .._bases.domain import Domain
from .._bases.segment import Segment
from .._bases.space import Space
from .._core import validate
from .._core.errors import InputError
from .._core.functions import as_real
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.types import Number, Shape
from .._noise.correlation import root_of
from .._noise.wiener import QWiener, ScalarWiener
from .derivatives import COUNTERTERM
from .description import describe, parameters_of
from .diffusion import AdditiveDiffusion, Diffusion
from .drift import Drift
from .initial import Initial, as_initial
from .linear import LinearPart, bound
from .regularity import Regularity
from .symbol import Symbol
from .terms import Terms

Basis = Axis | Segment | Box


def _parts(name: str, given: Any, kind: type, examples: str) -> nn.ModuleList:
    parts = list(given) if isinstance(given, list | tuple | nn.ModuleList) else [given]
    for part in parts:
        if not isinstance(part, kind):
            raise InputError(f"{name}={part!r} is not valid: wrap it in {examples}.")
    return nn.ModuleList(parts)


class SPDE(nn.Module):
    """dX = (AX + F(X)) dt + B(X) dW on a domain, from time 0 to `t_final`.

    Args:
        basis: the domain and its walls: `Dirichlet`, `Neumann`, `Periodic`, `Segment`, a `Box` of
            them, a `Mesh` or an `Eigenbasis`. A system may list one for each field.
        linear: A, a `Laplacian` or a `LaplacianFunction`, of which a system may list one for each
            field, or one `Symbol`.
        drift: F. A list of drifts is summed.
        diffusion: B. Leave out both it and `noise` for a deterministic equation.
        noise: W, a `QWiener` or a `ScalarWiener`. Each field has its own noise, and a system may
            list one for each.
        initial: a number, a function of x, a `Table`, `Coefficients`, `GridValues` or a
            `GaussianField`.
        t_final: the time at which the solution ends.
        fields: the number of unknowns in a system.
        correlation: a matrix of that between the fields' noises. They are independent by default.
        calculus: "ito", or "stratonovich", which adds the Itô correction to the drift.
        regularity: lets studies balance the sizes and state the order to expect.
        exact: `exact(t, beta, *i)` gives the exact solution's coefficients for the mode numbers i,
            from the standard Brownian motions `beta` at time t, shaped (paths, noise_modes).
    """

    _anchor: Tensor
    # For fields that are the real and imaginary parts of complex ones: which kind their noise is.
    complex_noise: bool | None = None

    def __init__(
        self,
        basis: Basis | Sequence[Basis],
        linear: LinearPart | Sequence[LinearPart],
        drift: Drift | Sequence[Drift] | None = None,
        diffusion: Diffusion | None = None,
        noise: QWiener | Sequence[QWiener] | None = None,
        initial: Initial | Number | Callable[..., Any] = 0.0,
        t_final: float = 1.0,
        *,
        fields: int = 1,
        correlation: Sequence[Sequence[float]] | Tensor | None = None,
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
        self.basis = basis
        self._boxes = [
            as_box(each) for each in (basis if isinstance(basis, list | tuple) else [basis])
        ]
        self.fields = validate.count("fields", fields, most=256)
        self.t_final = validate.positive("t_final", t_final)
        self.calculus = validate.choice("calculus", calculus, ("ito", "stratonovich"))
        linears = _parts("linear", linear, LinearPart, "ts.Laplacian or ts.LaplacianFunction")
        drifts = [] if drift is None else drift
        terms = _parts("drift", drifts, Drift, "ts.PointwiseDrift or ts.GeneralDrift")
        _parts("diffusion", [diffusion], Diffusion, "ts.PointwiseDiffusion or ts.GeneralDiffusion")
        noises = _parts("noise", noise, QWiener, "ts.QWiener")
        for name, parts in (("basis", self._boxes), ("linear", linears), ("noise", noises)):
            if len(parts) not in (1, self.fields):
                raise InputError(
                    f"{name} lists {len(parts)} entries, but fields={self.fields}. Give one "
                    "entry, or one for each field."
                )
        if len(linears) > 1 and any(isinstance(part, Symbol) for part in linears):
            raise InputError(
                "A Symbol is the whole linear part: let it return a list, or a matrix."
            )
        # Each attribute is what was given, so `problem.linear.diffusivity` reads as written.
        self.linear: Any = linear if isinstance(linear, LinearPart) else linears
        self.drift: Any = drift if drift is None or isinstance(drift, Drift) else terms
        self.diffusion: Diffusion = diffusion
        self.noise: Any = noise if isinstance(noise, QWiener) else noises
        self.initial = as_initial(initial)
        self.correlate(correlation)
        self._keep_walls()
        if not (regularity is None or isinstance(regularity, Regularity)):
            raise InputError(f"regularity={regularity!r} is not valid: give a ts.Regularity.")
        self.regularity, self.exact = regularity, exact
        # `.to()` moves this too, and `solve` reads its default dtype and device from it.
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64), persistent=False)

    def correlate(self, correlation: Any) -> None:
        try:
            matrix = None if correlation is None else as_real("correlation", correlation)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"correlation={correlation!r} is not a matrix of numbers.") from None
        if matrix is None:
            return
        root_of(matrix, self.fields // (1 + self.is_complex))
        if isinstance(matrix, nn.Parameter):
            self.correlation = matrix
        else:
            self.register_buffer("correlation", matrix)
        if not (self.diffusion.pointwise or isinstance(self.diffusion, Terms)):
            raise InputError(
                f"A {type(self.diffusion).__name__} takes independent noises. Leave correlation "
                "out, and put it in the diffusion's matrix."
            )

    def _keep_walls(self) -> None:
        """So that `parameters()` lists those of the walls and of a segment's coefficients."""
        modules = modules_of(self._boxes)
        if modules:
            self._walls = nn.ModuleList(modules)
        self._box = box_of(domain_of(self._boxes, fixed=True))

    def __repr__(self) -> str:
        return describe(self)

    @property
    def basis_box(self) -> Box:
        """The basis, as a `Box` in one dimension too, for the values that its tensors have now."""
        return box_of(self.domain)

    @property
    def domain(self) -> Domain:
        """The region with its modes and walls, for the values that its tensors have now."""
        return domain_of(self._boxes)

    @property
    def is_complex(self) -> bool:
        return self.complex_noise is not None

    def noise_channels(self) -> list[QWiener]:
        """Each field's noise, as often as the diffusion takes one for each."""
        noises, copies = self.listed_parts("noise"), self._noise_copies
        return noises * (copies * self.fields // len(noises))

    @property
    def _noise_copies(self) -> int:
        return self.diffusion.noise_copies(self._box.coordinates)

    @property
    def noise_fields(self) -> int:
        """The number of independent noises."""
        return self._noise_copies * self.fields // (1 + (self.complex_noise is False))

    def mixing(self) -> Annotated[Tensor, "channels noise_fields"] | None:
        """Each channel's share of the independent noises. A complex noise is (W₁ + iW₂)/√2."""
        given = getattr(self, "correlation", None)
        if given is None and not self.is_complex:
            return None
        count = self.fields // (1 + self.is_complex)
        root = EXACT(torch.eye(count)) if given is None else root_of(EXACT(given), count)
        if self.is_complex:
            parts = EXACT(torch.eye(2)) / 2**0.5 if self.complex_noise else EXACT([[1.0], [1.0]])
            root = torch.kron(root.contiguous(), parts)
        return torch.block_diag(*[root] * self._noise_copies)

    def couples_modes(self) -> bool:
        """Whether A is more than one number for each mode."""
        parts, box = self.listed_parts("linear"), self.basis_box
        if not isinstance(parts[0], Symbol):
            return False
        held = [*parameters_of(self).values(), *parts[0].state_dict().values()]
        paths = max([len(value) for value in held if getattr(value, "ndim", 0) > 1], default=1)
        modes = tuple(int(min(axis.most_modes, 3)) for axis in box.axes)
        space = Space(
            box.with_conditions(()), self.fields, modes, "galerkin", EXACT, paths=PathAxis(paths)
        )
        space.is_complex = self.is_complex
        return not bound(parts, space).is_diagonal

    @property
    def is_renormalised(self) -> bool:
        """Whether its drift has a Wick power."""
        each = (getattr(part, "words", ()) for part in self.listed_parts("drift"))
        return any(COUNTERTERM in words for derivatives in each for words in derivatives)

    def outside_theory(self) -> str | None:
        """What the paper's convergence theory does not cover here, if anything."""
        reasons = {
            "its linear part turns or couples the modes": self.couples_modes,
            "its noise is under a derivative, or multiplies one": lambda: (
                isinstance(self.diffusion, Terms) and self.diffusion.differentiates
            ),
            "it is renormalised": lambda: self.is_renormalised,
            "its walls' data change in time": lambda: self.basis_box.has_moving_walls,
        }
        found = next((reason for reason, holds in reasons.items() if holds()), None)
        return found and f"The paper's theory does not cover this equation: {found}."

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
