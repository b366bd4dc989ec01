"""The checked settings of one run: what is solved, whichever engine solves it."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import _validate
from .._errors import InputError
from .._module import Placement
from .._noise.address import MOST_STEPS, Address
from .._noise.brownian import check_seed
from .._operators.discretization import Discretization
from .._operators.initial import Rows
from .._operators.spde import SPDE
from .._schemes.base import Stepper, check_scheme
from .._schemes.cost import Evaluations
from .._types import Auto, Quadrature, Shape, Size


class Resolution(NamedTuple):
    """N, K and M. In several dimensions N and K count per axis."""

    modes: Size
    noise_modes: Size
    steps: int


@dataclass(frozen=True)
class Settings:
    problem: SPDE
    scheme: Stepper
    modes: Shape
    noise_modes: Shape
    steps: int
    paths: range
    seed: int
    quadrature: Quadrature
    save_every: int
    place: Placement
    compile: Auto

    @classmethod
    def check(
        cls,
        problem: SPDE,
        scheme: Stepper,
        modes: Size,
        noise_modes: Size | None,
        steps: int,
        paths: int | range = 1,
        seed: int = 0,
        quadrature: Any = "galerkin",
        save_every: int | None = None,
        dtype: Any = None,
        device: Any = None,
        compile: Auto = "auto",
    ) -> "Settings":
        check_scheme(scheme, problem)
        dimensions, anchor = problem.basis_box.dimensions, problem.default_placement
        shape = _validate.shape("modes", modes, dimensions)
        if noise_modes is None:
            noise_modes = problem.finite_noise_modes() or shape
        steps = _validate.count("steps", steps, most=MOST_STEPS)
        device = _validate.device(anchor.device if device is None else device)
        if device.type != "meta" and any(
            t.is_meta for t in (*problem.parameters(), *problem.buffers())
        ):
            raise InputError(f"The problem's tensors are on meta, and hold no values for {device}.")
        return cls(
            problem,
            scheme,
            shape,
            _validate.shape("noise_modes", noise_modes, dimensions),
            steps,
            _validate.path_range(paths),
            check_seed(seed),
            _validate.choice("quadrature", quadrature, ("galerkin", "collocation")),
            steps if save_every is None else min(_validate.count("save_every", save_every), steps),
            Placement(
                _validate.dtype(anchor.dtype if dtype is None else dtype),
                device,
            ),
            _validate.auto("compile", compile),
        )

    def discretization(self, place: Placement | None = None) -> Discretization:
        sizes = (self.modes, self.noise_modes, self.quadrature)
        return Discretization(self.problem, *sizes, place or self.place, not self.scheme.tamed)

    @property
    def h(self) -> float:
        return self.problem.t_final / self.steps

    @property
    def size(self) -> int:
        return self.problem.fields * math.prod(self.modes)

    @property
    def noise_size(self) -> int:
        return self.problem.fields * math.prod(self.noise_modes)

    @property
    def coefficient_shape(self) -> Shape:
        return (self.problem.fields, *self.modes) if self.problem.fields > 1 else self.modes

    @property
    def saves(self) -> int:
        return -(-self.steps // self.save_every) + 1

    def saved_steps(self) -> list[int]:
        return [*range(0, self.steps, self.save_every), self.steps]

    @property
    def evaluations(self) -> Evaluations:
        """Per path, over all steps."""
        per_step = step_evaluations(self.problem, self.scheme, self.size, self.noise_size)
        return Evaluations(*(self.steps * count for count in per_step))

    @functools.cached_property
    def address(self) -> Address:
        problem = self.problem
        return Address(self.seed, problem.fields, self.noise_modes, self.steps, problem.t_final)

    def path_numbers(self, rows: Rows) -> Rows:
        return self.paths.start + rows * self.paths.step


def step_evaluations(problem: SPDE, scheme: Stepper, n: Any, k: Any) -> Evaluations:
    """The cost of one step. `n` and `k` may be symbols."""
    pointwise = problem.diffusion.pointwise
    counts = scheme.evaluations(n, k, pointwise)
    if not problem.listed_parts("drift"):
        counts = counts._replace(drift=0)
    if problem.calculus == "stratonovich":
        extra = n if pointwise else n * k
        counts = counts._replace(
            diffusion=counts.diffusion + extra, derivative=counts.derivative + extra
        )
    return counts
