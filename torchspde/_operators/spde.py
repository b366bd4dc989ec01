"""The equation, free of any resolution."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Literal, overload

import torch
from torch import Tensor, nn

from .._bases.bounds import Bounds
from .._bases.box import Basis, Box, as_box, box_of, domain_of, modules_of
from .._bases.domain import Domain
from .._bases.grids import EXACT
from .._bases.space import Space
from .._core import validate
from .._core.captured import captured_by
from .._core.errors import InputError
from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.tensors import as_real
from .._core.types import Number, Shape, UserFunction
from .._noise.correlation import root_of
from .._noise.events import MOST_CLOCKS
from .._noise.memory import Memory
from .._noise.wiener import QWiener, ScalarWiener
from . import linear as linear_parts
from .description import describe, parameters_of
from .diffusion import AdditiveDiffusion, Diffusion
from .drift import Drift
from .initial import Initial, as_initial
from .jumps import Jumps
from .linear import LinearPart
from .regularity import Regularity

Range = Sequence[float | None]
Correlation = Sequence[Sequence[float]] | Tensor


def _listed(name: str, given: object, kind: type, examples: str) -> nn.ModuleList:
    """A user's part or list of parts as a list, each of which must be of this `kind`."""
    parts: list[Any] = list(given) if isinstance(given, list | tuple | nn.ModuleList) else [given]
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
        calculus: "ito", or "stratonovich", which adds the Itô correction to the drift. A noise
            with memory in time always multiplies in Stratonovich's sense.
        regularity: lets studies balance the sizes and state the order to expect.
        exact: `exact(t, beta, *i)` gives the exact solution's coefficients for the mode numbers i,
            from the standard Brownian motions `beta` at time t, shaped (paths, noise_modes).
        bounds: the least and the greatest value of the field, with None for a side that has no
            bound, as in `(0, None)`. A system may list such a pair, or None, for each field.
        jumps: a `Jumps`, or a list of them for several independent clocks.
    """

    _anchor: Tensor
    # For fields that are the real and imaginary parts of complex ones: which kind their noise is.
    complex_noise: bool | None = None
    bounds: Bounds | None = None

    def __init__(
        self,
        basis: Basis | Sequence[Basis],
        linear: LinearPart | Sequence[LinearPart],
        drift: Drift | Sequence[Drift] | None = None,
        diffusion: Diffusion | None = None,
        noise: QWiener | Sequence[QWiener] | None = None,
        initial: Initial | Number | UserFunction = 0.0,
        t_final: float = 1.0,
        *,
        fields: int = 1,
        correlation: Correlation | None = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
        regularity: Regularity | None = None,
        exact: Callable[..., Tensor] | None = None,
        bounds: Range | Sequence[Range | None] | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
    ) -> None:
        super().__init__()
        if diffusion is None and noise is None:
            diffusion = AdditiveDiffusion(0.0)
            noise = ScalarWiener()
        if diffusion is None or noise is None:
            raise InputError(
                "Give both diffusion and noise, or neither for a deterministic equation. "
                "Plain additive noise is diffusion=ts.AdditiveDiffusion()."
            )
        self.basis = basis
        bases: Sequence[Any] = basis if isinstance(basis, list | tuple) else [basis]
        self._boxes = [as_box(each) for each in bases]
        self.fields = validate.count("fields", fields, most=256)
        self.t_final = validate.positive("t_final", t_final)
        self.calculus = validate.choice("calculus", calculus, ("ito", "stratonovich"))

        linears = _listed("linear", linear, LinearPart, "ts.Laplacian or ts.LaplacianFunction")
        drifts = [] if drift is None else drift
        terms = _listed("drift", drifts, Drift, "ts.PointwiseDrift or ts.GeneralDrift")
        _listed("diffusion", [diffusion], Diffusion, "ts.PointwiseDiffusion or ts.GeneralDiffusion")
        noises = _listed("noise", noise, QWiener, "ts.QWiener")
        clocks = _listed("jumps", [] if jumps is None else jumps, Jumps, "ts.Jumps")
        validate.count("The number of jumps", len(clocks), least=0, most=MOST_CLOCKS)
        for name, parts in (("basis", self._boxes), ("linear", linears), ("noise", noises)):
            if len(parts) not in (1, self.fields):
                raise InputError(
                    f"{name} lists {len(parts)} entries, but fields={self.fields}. Give one "
                    "entry, or one for each field."
                )
        if len(linears) > 1 and not all(part._is_diagonal for part in linears):
            raise InputError(
                "A Symbol is the whole linear part: let it return a list, or a matrix."
            )

        # Each attribute is what was given, so `problem.linear.diffusivity` reads as written.
        self.linear: Any = linear if isinstance(linear, LinearPart) else linears
        self.drift: Any = drift if drift is None or isinstance(drift, Drift) else terms
        self.diffusion: Diffusion = diffusion
        self.noise: Any = noise if isinstance(noise, QWiener) else noises
        self.jumps: Any = jumps if isinstance(jumps, Jumps) else clocks or None
        self.initial = as_initial(initial)
        self.correlate(correlation)
        self._keep_walls()
        if not (regularity is None or isinstance(regularity, Regularity)):
            raise InputError(f"regularity={regularity!r} is not valid: give a ts.Regularity.")
        self.regularity = regularity
        self.exact = exact
        self.bounds = Bounds.of(bounds, self.fields)
        # `.to()` moves this too, and `solve` reads its default dtype and device from it.
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64), persistent=False)

    def correlate(self, correlation: Correlation | None) -> None:
        """Check the correlation between the fields' noises, and keep it."""
        if correlation is None:
            return
        try:
            matrix = as_real("correlation", correlation)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"correlation={correlation!r} is not a matrix of numbers.") from None
        root_of(matrix, self._whole_fields)
        if isinstance(matrix, nn.Parameter):
            self.correlation = matrix
        else:
            self.register_buffer("correlation", matrix)
        if self.diffusion.takes_coefficients:
            raise InputError(
                f"A {type(self.diffusion).__name__} takes independent noises. Leave correlation "
                "out, and put it in the diffusion's matrix."
            )

    def _keep_walls(self) -> None:
        """Let `parameters()` list the tensors of the walls and of a segment's coefficients."""
        modules = modules_of(self._boxes)
        if modules:
            self._walls = nn.ModuleList(modules)
        self._box = box_of(domain_of(self._boxes, fixed=True))

    @property
    def captured(self) -> nn.Module:
        """The networks and parameters that its functions use, and that no part holds.

        They may sit in a closure, a global, a default, a partial or a method's object.
        `parameters()` lists them. They stay yours, so `state_dict()` and `.to()` leave them out.
        """
        return captured_by(self, SPDE)

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """The modules that `nn.Module` lists, and then those of `captured`.

        Args:
            memo: the modules that have been listed already.
            prefix: what each name starts with.
            remove_duplicate: whether a module with several names is listed once.
        """
        memo = set() if memo is None else memo
        if self in memo:
            return
        yield from super().named_modules(memo, prefix, remove_duplicate)
        captured = self.captured
        if next(captured.parameters(), None) is not None:
            name = f"{prefix}.captured" if prefix else "captured"
            yield from captured.named_modules(memo, name, remove_duplicate)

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
    def _mode_axes(self) -> int:
        return len(self._box.axes)

    @property
    def default_placement(self) -> Placement:
        """The dtype and the device of a run that names neither."""
        return Placement(self._anchor.dtype, self._anchor.device)

    @property
    def is_complex(self) -> bool:
        """Whether its fields are the real and imaginary parts of half as many."""
        return self.complex_noise is not None

    @property
    def _whole_fields(self) -> int:
        """The number of fields, where a complex one counts once."""
        return self.fields // 2 if self.is_complex else self.fields

    @overload
    def listed_parts(self, name: Literal["linear"]) -> list[LinearPart]: ...
    @overload
    def listed_parts(self, name: Literal["drift"]) -> list[Drift]: ...
    @overload
    def listed_parts(self, name: Literal["noise"]) -> list[QWiener]: ...
    @overload
    def listed_parts(self, name: Literal["jumps"]) -> list[Jumps]: ...
    @overload
    def listed_parts(self, name: str) -> Sequence[nn.Module]: ...
    def listed_parts(self, name: str) -> Sequence[nn.Module]:
        """The terms of "drift", or the entries of "linear", "noise" or "jumps"."""
        # A problem from an earlier release has no attribute for jumps.
        part = getattr(self, name, None)
        if part is None:
            return []
        return list(part) if isinstance(part, nn.ModuleList) else [part]

    def noise_channels(self) -> list[QWiener]:
        """Each field's noise, as often as the diffusion takes one for each."""
        noises = self.listed_parts("noise")
        return noises * (self._noise_copies * self.fields // len(noises))

    @property
    def _noise_copies(self) -> int:
        bases: Sequence[Any] = self._box.axes
        return self.diffusion.noise_copies(sum(basis.coordinates for basis in bases))

    @property
    def noise_fields(self) -> int:
        """The number of independent noises."""
        # The two parts of a complex field share a real noise.
        fields = self.fields if self.complex_noise else self._whole_fields
        return self._noise_copies * fields

    @property
    def _memory(self) -> type[Memory] | None:
        """The law in time of those of its noises that are not white."""
        laws = {noise._memory for noise in self.listed_parts("noise")} - {None}
        if len(laws) > 1:
            raise InputError(
                "One noise has a correlation_time and another a hurst. Give only one of the two, "
                "or write the coloured noise as a field of its own, with linear: -f/tau."
            )
        return laws.pop() if laws else None

    @property
    def _has_pathwise_products(self) -> bool:
        """Whether a noise with memory multiplies the solution, which ordinary calculus governs."""
        return self._memory is not None and not self.diffusion.additive

    def mixing(self) -> Annotated[Tensor, "channels noise_fields"] | None:
        """Each channel's share of the independent noises. A complex noise is (W₁ + iW₂)/√2."""
        correlation = getattr(self, "correlation", None)
        if correlation is not None:
            root = root_of(EXACT(correlation), self._whole_fields)
        elif self.is_complex:
            root = EXACT(torch.eye(self._whole_fields))
        else:
            return None
        if self.is_complex:
            parts = EXACT(torch.eye(2)) / 2**0.5 if self.complex_noise else EXACT([[1.0], [1.0]])
            root = torch.kron(root.contiguous(), parts)
        return torch.block_diag(*[root] * self._noise_copies)

    def finite_noise_modes(self) -> Shape | None:
        """The modes that hold all of the noise, if it has finitely many."""
        each = [noise.finite_modes(self._mode_axes) for noise in self.listed_parts("noise")]
        finite = [shape for shape in each if shape is not None]
        if len(finite) < len(each):
            return None
        return tuple(max(sizes) for sizes in zip(*finite, strict=True))

    def needs_grid(self) -> bool:
        """Whether every step evaluates the diffusion on the grid."""
        scalar = all(isinstance(noise, ScalarWiener) for noise in self.listed_parts("noise"))
        return self.diffusion.needs_grid(scalar)

    def couples_modes(self) -> bool:
        """Whether A is more than one number for each mode."""
        part = linear_parts.whole(self.listed_parts("linear"))
        if part._is_diagonal or part._is_dense or self.bounds is not None:
            return part._is_dense
        domain = self.domain.without_conditions()
        held = [*parameters_of(self).values(), *part.state_dict().values()]
        rows = [len(value) for value in held if getattr(value, "ndim", 0) > 1]
        paths = PathAxis(max([domain.paths or 1, *rows]))
        # Three modes on each axis hold a cosine and its sine.
        modes = domain.limit_modes([3] * domain.mode_axes)
        space = Space(domain, self.fields, modes, "galerkin", EXACT, paths=paths)
        space.is_complex = self.is_complex
        return not part.bound_to(space).is_diagonal

    @property
    def is_renormalised(self) -> bool:
        """Whether its drift has a Wick power."""
        return any(term._has_wick_powers for term in self.listed_parts("drift"))

    def _order_of_jumps(self) -> float:
        """The most strong order in time that its jumps allow.

        The drift and the noise first answer to a jump in the step after it. For the noise that
        errs by √h, unless it makes no difference which of the two comes first.
        """
        clocks = self.listed_parts("jumps")
        diffusion = self.diffusion
        if not clocks:
            return math.inf
        are_additive = diffusion.additive and not any(c._reads_solution for c in clocks)
        are_proportional = diffusion.proportional and all(c._is_proportional for c in clocks)
        return 1.0 if diffusion.is_zero or are_additive or are_proportional else 0.5

    def outside_theory(self) -> str | None:
        """What the paper's convergence theory does not cover here, if anything."""
        if self.bounds is not None:
            reason = "it is solved on a lattice, within bounds"
        elif self.couples_modes():
            reason = "its linear part turns or couples the modes"
        elif any(term.location is not None for term in self.diffusion._terms()):
            reason = "its noise enters at a point or through a wall"
        elif self.diffusion.differentiates:
            reason = "its noise is under a derivative, or multiplies one"
        elif self._memory is not None:
            reason = "its noise is correlated in time"
        elif self.is_renormalised:
            reason = "it is renormalised"
        elif self.domain.has_moving_walls:
            reason = "its walls' data change in time"
        elif self.listed_parts("jumps"):
            reason = "it has jumps"
        else:
            return None
        return f"The paper's theory does not cover this equation: {reason}."
