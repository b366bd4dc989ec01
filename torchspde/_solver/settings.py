"""The checked settings of one run, and what follows from them before anything is allocated."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .. import _memory, _validate
from .._bases import fourier
from .._errors import InputError
from .._module import Placement
from .._noise.bridge import MOST_STEPS
from .._noise.brownian import check_addressable, check_seed
from .._operators.diffusion import SeparableDiffusion
from .._operators.discretization import Discretization
from .._operators.drift import PointwiseDrift
from .._operators.spde import SPDE
from .._schemes.base import Stepper, check_scheme
from .._schemes.cost import Evaluations
from .._types import Auto, Quadrature, Shape, Size

# Numbers in one tensor of a batch. On a CPU they should stay in cache; a GPU wants more work.
_BATCH_NUMBERS = {"cpu": 2**16, "other": 2**24}
# Tensors wider than the state are never stored by compiled code, so memory alone limits them.
_WIDE_NUMBERS = {"cpu": 2**22, "other": 2**26}
_CHUNK_NUMBERS = 2**18
_TEMPORARIES = 12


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
        dimensions, anchor = problem._box.dimensions, problem._anchor
        shape = _validate.shape("modes", modes, dimensions)
        if noise_modes is None:
            noise_modes = problem._finite_noise_modes() or shape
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

    def _resolved_modes(self) -> Shape:
        if self.quadrature == "collocation" or not self.problem.diffusion.pointwise:
            return self.modes
        return tuple(map(max, self.modes, self.noise_modes))

    @property
    def uses_grid(self) -> bool:
        drifts = self.problem._listed("drift")
        return self.problem._needs_grid() or any(isinstance(d, PointwiseDrift) for d in drifts)

    @property
    def points(self) -> int:
        axes = zip(self.problem._box.axes, self._resolved_modes(), strict=True)
        return self.problem.fields * math.prod(a._grid(n, self.quadrature).size for a, n in axes)

    @property
    def narrow(self) -> int:
        """Numbers per path in the tensors that every step stores."""
        return max(self.points if self.uses_grid else self.size, self.noise_size)

    @property
    def width(self) -> int:
        """Numbers per path in the largest tensor of an eager step."""
        size = self.points if self.problem._needs_grid() else self.size
        return max(self.narrow, self.scheme._width(self.problem, size, self.noise_size))

    def batch_for(self, paths: int) -> int:
        """The size of equal batches that cover `paths`."""
        kind = "cpu" if self.place.device.type == "cpu" else "other"
        most = max(1, min(_BATCH_NUMBERS[kind] // self.narrow, _WIDE_NUMBERS[kind] // self.width))
        return -(-paths // -(-paths // most))

    @property
    def fused(self) -> bool:
        """Whether steps are elementwise, so that a whole chunk compiles to one loop."""
        return not self.uses_grid and not self.problem.diffusion._has_function()

    @property
    def chunk(self) -> int:
        """Steps per call: enough to hide the call's overhead, and no more to compile."""
        batch, most = self.batch_for(len(self.paths)), 16 if self.fused else 8
        numbers = batch * self.narrow
        if (numbers <= 2**10 and self.steps >= 2**10) or (self.fused and self.steps >= 2**20):
            most *= 2
        if self.fused:
            room = 8 * _CHUNK_NUMBERS // numbers
        else:
            work = batch * self.evaluations.total // self.steps
            room = min(_CHUNK_NUMBERS // numbers, 32 * _CHUNK_NUMBERS // work)
        most = min(most, 2 ** int(math.log2(max(1, room))))
        divisor = max(size for size in range(1, most + 1) if self.save_every % size == 0)
        return divisor if 2 * divisor > most or self.save_every < 8 * most else most

    @property
    def eager_seconds(self) -> float:
        """A rough model of eager time per path, fitted on a small CPU."""
        calls = (1.0 if self.scheme.order < 1 else 2.0) * 6e-5 / self.batch_for(len(self.paths))
        return self.steps * (calls + self.width * (4e-9 if self.scheme.order < 1 else 1e-8))

    @property
    def expected_seconds(self) -> float:
        """A rough model of the compiled time for all paths, to weigh runs against each other."""
        arithmetic = 4e-10 * self.width if not self.fused else 3e-10 * self.size
        transforms = 5e-11 * self.points * min(self.modes[0], 256) * (not self.fused)
        per_path = arithmetic + transforms + 4e-9 * self.noise_size
        return 0.05 + self.steps * (1e-5 + len(self.paths) * per_path)

    def result_bytes(self, paths: int) -> int:
        return paths * self.saves * self.size * self.place.dtype.itemsize

    def working_bytes(self) -> int:
        """An upper estimate that does not grow with the number of paths."""
        batch, problem = self.batch_for(len(self.paths)), self.problem
        step = batch * (_TEMPORARIES * self.width + 2 * self.chunk * self.narrow)
        noise = 16 * batch * self.noise_size * (self.steps.bit_length() + 4) + 2**23
        setup = 6 * self.points * {1: 8, 2: 4, 3: 1}[len(self.modes)]
        if isinstance(problem.diffusion, SeparableDiffusion):
            setup += (
                4 * self.size * max(self.noise_size, self.size * (problem.diffusion.g is not None))
            )
        for axis, n, k in zip(
            problem._box.axes, self._resolved_modes(), self.noise_modes, strict=True
        ):
            grid = axis._grid(n, self.quadrature)
            setup += 0 if fourier.fits(axis, k, grid) else 3 * k * grid.size
        return 8 * (step + noise + setup)

    def require_memory(self, paths: int, copies: int = 2) -> None:
        results, working = copies * self.result_bytes(paths), self.working_bytes()
        if working >= results:
            advice = f"modes (now {_plain(self.modes)}) or noise_modes ({_plain(self.noise_modes)})"
        else:
            advice = f"paths (now {paths}) or modes ({_plain(self.modes)})"
            advice += f", or raise save_every ({self.save_every})" if self.saves > 2 else ""
        _memory.require(results + working, self.place.device, advice)
        check_addressable("noise_modes", self.noise_modes)


def _plain(shape: Shape) -> str:
    return "×".join(map(str, shape))


def step_evaluations(problem: SPDE, scheme: Stepper, n: Any, k: Any) -> Evaluations:
    """The cost of one step. `n` and `k` may be symbols."""
    pointwise = problem.diffusion.pointwise
    counts = scheme.evaluations(n, k, pointwise)
    if not problem._listed("drift"):
        counts = counts._replace(drift=0)
    if problem.calculus == "stratonovich":
        extra = n if pointwise else n * k
        counts = counts._replace(
            diffusion=counts.diffusion + extra, derivative=counts.derivative + extra
        )
    return counts
