"""What a scheme may ask of the diffusion B."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._core.isolation import jvp
from .._core.per_path import PerPath
from .._core.types import Columns, Increments, Scalar, Vector
from .state import State


class BoundDiffusion(nn.Module):
    """B at a resolution, without its matrix unless that is all there is.

    B works on an argument `u`, which is grid values or coefficients as suits it. `b = B(t, u)`
    is one evaluation, and `B.times(b, dW)` is linear in `b`. Below, fⱼ = √ηⱼ ẽⱼ.
    """

    def __init__(self, noise_size: int) -> None:
        super().__init__()
        self.noise_size, self.paths = noise_size, PerPath(1)

    @property
    def local(self) -> bool:
        """Whether B′(u)(b·w) = B′(u)(b)·w for noise w, as for b(x, u(x))."""
        return True

    def noise(self, increments: Increments) -> Vector:
        """ΔW in the form that `times` takes, for one step or for a chunk of them."""
        raise NotImplementedError

    def argument(self, state: State) -> Vector:
        return state.y

    def times(self, b: Vector, dW: Vector) -> Vector:
        """B ΔW, of the same kind as the argument."""
        raise NotImplementedError

    def project(self, v: Vector) -> Vector:
        """P_N v, of the same kind as the state."""
        return v

    def truncate(self, v: Vector) -> Vector:
        """P_N v, of the same kind as the argument."""
        return v

    def unprojected(self) -> "BoundDiffusion | None":
        """B on grid values, if it acts point by point and yet takes coefficients."""
        return None

    def derivative(self, t: Scalar, u: Vector, v: Vector) -> Vector:
        """B′(u) v, of the same kind as an evaluation."""
        return jvp(lambda z: self(t, z), (u,), (v,))[1]

    def noise_modes(self, like: Tensor) -> Columns:
        """Each fⱼ, in the form that `times` takes."""
        identity = torch.eye(self.noise_size, dtype=like.dtype, device=like.device)
        return self.noise(identity[:, None, :])

    def columns(self, b: Vector) -> Columns:
        """B fⱼ for each j."""
        raise NotImplementedError

    def by_column(self, function: Callable[..., Tensor], *stacks: Columns) -> Tensor:
        """A function of paths on each column. Columns pass as more paths, where that is safe."""
        if self.paths.found:
            return torch.stack([function(*column) for column in zip(*stacks, strict=True)])
        return function(*[stack.flatten(0, 1) for stack in stacks]).unflatten(
            0, stacks[0].shape[:2]
        )

    def own_columns(self, t: Scalar, us: Columns) -> Columns:
        """B(uⱼ) fⱼ for each j, which costs as much as one evaluation of B."""
        raise NotImplementedError

    def column_differences(self, t: Scalar, u: Vector, b: Vector, scale: Scalar) -> Vector:
        """Σⱼ [B(u + scale·P_N B fⱼ) − B(u)] fⱼ."""
        columns = self.columns(b)
        return (self.own_columns(t, u + scale * self.truncate(columns)) - columns).sum(0)

    def column_derivatives(self, t: Scalar, u: Vector, b: Vector) -> Vector:
        """Σⱼ B′(u)(B fⱼ, fⱼ)."""
        columns = self.columns(b)
        us = u + torch.zeros_like(columns)
        return jvp(lambda z: self.own_columns(t, z), (us,), (columns,))[1].sum(0)


class StratonovichCorrection(nn.Module):
    """The drift ½ Σⱼ B′(B fⱼ, fⱼ) that turns a Stratonovich equation into its Itô form."""

    def __init__(self, diffusion: BoundDiffusion) -> None:
        super().__init__()
        self.B = diffusion

    def forward(self, state: State) -> Vector:
        u = self.B.argument(state)
        return 0.5 * self.B.project(self.B.column_derivatives(state.t, u, self.B(state.t, u)))
