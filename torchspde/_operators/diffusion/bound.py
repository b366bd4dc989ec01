"""What a scheme may ask of the diffusion B at a resolution."""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor, nn

from ..._bases.space import Space
from ..._core.threads import jvp
from ..._core.types import Columns, Increments, PerMode, Scalar, Vector
from ..pointwise import GridFunction
from ..state import State


class BoundDiffusion(nn.Module):
    """B at a resolution, without its matrix unless that is all there is.

    B works on an argument `u`, which is grid values or coefficients as suits it. `b = B(t, u)`
    is one evaluation, and `B.times(b, dW)` is linear in `b`. Below, fⱼ = √ηⱼ ẽⱼ is a mode of the
    noise, and the B fⱼ are the columns of B.

    Attributes:
        noise_size: The number of independent Brownian motions.
        additive: Whether B is known not to depend on the solution.
        is_zero: Whether B is 0, so that no noise need be drawn.
        noise_on_grid: Whether the noise passes through the grid, where its fast modes may alias.
        mode_amplitudes: If B is a constant that drives each mode by its own Brownian motion, the
            factor on each of those.
        correlation: That between the fields' noises, unless they are independent.
        grid_functions: The functions that B evaluates on the grid.
        variance: Σⱼ fⱼ², entry by entry. Only a B whose `times` is a plain product has it.
    """

    additive: bool = False
    is_zero: bool = False
    noise_on_grid: bool = False
    mode_amplitudes: Annotated[PerMode, "[paths] modes"] | None = None
    correlation: Annotated[Tensor, "fields fields"] | None = None
    grid_functions: tuple[GridFunction, ...] = ()
    variance: Tensor

    def __init__(self, space: Space, noise_size: int) -> None:
        super().__init__()
        self.space = space
        self.noise_size = noise_size

    @property
    def is_diagonal(self) -> bool:
        """Whether B′(u)(B ΔW, ΔW) = (B′(u) b)·ΔW², entry by entry, as for one field's b(u(x))."""
        return False

    def noise(self, increments: Increments) -> Vector:
        """ΔW in the form that `times` takes, for one step or for a chunk of them."""
        raise NotImplementedError

    def argument(self, state: State) -> Vector:
        """The solution in the form that B takes."""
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

    def kick(self, state: State, dW: Vector) -> Vector:
        """P_N B ΔW at `state`, of the same kind as the state. `dW` comes from `noise`."""
        return self.project(self.times(self(state.t, self.argument(state)), dW))

    def unprojected(self) -> "BoundDiffusion | None":
        """B on grid values, if it has no derivatives and yet takes coefficients."""
        return None

    def as_written(self) -> "BoundDiffusion":
        """B on grid values, if it was written for those and a shortcut has taken it off them."""
        return self

    def as_matrix(self) -> "BoundDiffusion | None":
        """B as a `BoundMatrix`, if it was given by the entries of one."""
        return None

    def automatic_derivative(self, t: Scalar, u: Vector, v: Vector) -> Vector:
        """B′(u) v by automatic differentiation, of the same kind as an evaluation."""
        return jvp(lambda z: self(t, z), (u,), (v,))[1]

    def derivative(self, t: Scalar, u: Vector, v: Vector) -> Vector:
        """B′(u) v, in closed form or by the user's own function where there is one."""
        return self.automatic_derivative(t, u, v)

    def noise_modes(self, like: Tensor) -> Columns:
        """Each fⱼ, in the form that `times` takes."""
        identity = torch.eye(self.noise_size, dtype=like.dtype, device=like.device)
        return self.noise(identity[:, None, :])

    def columns(self, b: Vector) -> Columns:
        """B fⱼ for each j."""
        return self.times(b, self.noise_modes(b))

    def by_column(self, function: Callable[..., Tensor], *stacks: Columns) -> Tensor:
        """A function of paths, applied to each column of the `stacks`."""
        if self.space.paths.has_values:
            # The function holds a value for each path, so columns cannot pass as more paths.
            return torch.stack([function(*column) for column in zip(*stacks, strict=True)])
        as_paths = [stack.flatten(0, 1) for stack in stacks]
        return function(*as_paths).unflatten(0, stacks[0].shape[:2])

    def own_columns(self, t: Scalar, us: Columns) -> Columns:
        """B(uⱼ) fⱼ for each j, which costs as much as one evaluation of B's matrix."""
        return self.columns(self.by_column(lambda u: self(t, u), us))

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
        B = self.B
        u = B.argument(state)
        return 0.5 * B.project(B.column_derivatives(state.t, u, B(state.t, u)))
