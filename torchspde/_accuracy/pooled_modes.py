"""The linear equation in all of its modes, far past any that a run can hold.

Reruns see a few doublings. This sees a spectrum that is flat far past them, or that never falls.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._bases.enriched import comparable
from .._bases.space import Space
from .._core.functions import Call
from .._core.interruptions import suppress_errors
from .._core.module import Placement, placed
from .._core.per_path import PathAxis
from .._core.types import Shape, Vector
from .._noise.wiener import QWiener, ScalarWiener, of_degrees
from .._operators import linear
from .._operators.derivatives import AXES
from .._operators.initial import States
from .._operators.linear_equation import IndependentModes, variance_by_memory
from .._operators.noise_memory import with_white_noise
from .._operators.state import State
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._solver.integrator import Integrator
from .._solver.solve import collect
from ..spectra import Spectrum
from .norms import Final
from .reruns import UNFIT, within

ByCell = Annotated[Tensor, "*cells"]
ByFieldAndCell = Annotated[Tensor, "fields *cells"]


class _CellLayout(NamedTuple):
    """How many doublings of the mode number are covered, and how many cells each has."""

    doublings: int
    per_doubling: int


_CELLS_BY_AXES = {1: _CellLayout(30, 64), 2: _CellLayout(22, 10), 3: _CellLayout(16, 3)}
# ηⱼ = 1/j gives a ratio of 1 between successive doublings, and j^−1.05 gives 0.966.
_LARGEST_RATIO = 0.98
# Of more rows of per-path values than this, only so many are tabulated.
_MOST_ROWS = 16
_CPU = Placement(torch.float64, torch.device("cpu"))


def _far_eigenvalues(domain: Domain, numbers: Sequence[np.ndarray], known: Shape) -> list[ByCell]:
    """For each axis, its part of the Laplacian's eigenvalue at these mode numbers."""
    shape = tuple(map(len, numbers))
    return [_CPU(values).expand(shape) for values in domain.far_eigenvalues(numbers, known)]


def _rates(run: Settings, numbers: Sequence[np.ndarray]) -> tuple[ByFieldAndCell, bool]:
    """The real parts of A's eigenvalues, and whether it has imaginary ones too."""
    problem = run.problem
    domain = problem.domain
    by_field = [_far_eigenvalues(own, numbers, run.modes) for own in domain.by_field]
    by_field *= problem.fields // len(by_field)
    by_axis = [torch.stack(fields) for fields in zip(*by_field, strict=True)]
    variables = dict(zip(AXES, by_axis, strict=False)) | {"lap": torch.stack(by_axis).sum(0)}
    one_mode = (1,) * domain.mode_axes
    space = Space(domain.without_conditions(), problem.fields, one_mode, "galerkin", _CPU)
    space.is_complex = problem.is_complex
    # A sees the cells as its modes. No grid of that size is needed.
    space.modes = tuple(map(len, numbers))
    part = linear.whole(problem.listed_parts("linear"))
    if part._is_dense:
        raise ValueError("A couples modes of different wavenumbers.")
    entries = part.entries(space, variables)
    rates = torch.zeros_like(by_axis[0])
    oscillates = False
    for (target, source, odd_axes), entry in entries.items():
        if target == source and not odd_axes:
            rates[target] = entry
            continue
        # An odd derivative brings a factor i, and so does the other part of a complex field.
        other_part = problem.is_complex and target ^ 1 == source
        factors_i = len(odd_axes) + 1 if other_part else len(odd_axes)
        if (target != source and not other_part) or factors_i % 2 == 0:
            raise ValueError("A does more than damp and rotate each mode.")
        oscillates = True
    return rates, oscillates


def _spectrum(
    noise: QWiener, domain: Domain, numbers: Sequence[np.ndarray], known: Shape
) -> ByCell:
    """Q's eigenvalue at these mode numbers."""
    shape = tuple(map(len, numbers))
    if isinstance(noise, ScalarWiener):
        return _CPU(torch.zeros(shape))
    if finite := noise.finite_modes(domain.mode_axes):
        with_zero = np.pad(noise.tabulated(domain, finite, _CPU).numpy(), (0, 1))
        places = [np.minimum(j - 1, n) for j, n in zip(numbers, finite, strict=True)]
        return _CPU(with_zero[np.ix_(*places)])
    if domain.radius is not None and not isinstance(noise.eigenvalues, Spectrum):
        degrees = _CPU(np.maximum.outer(*numbers) - 1).flatten()
        label = "QWiener: eigenvalues"
        return of_degrees(label, noise.eigenvalues, degrees, _CPU, PathAxis()).reshape(shape)
    assert not isinstance(noise.eigenvalues, Tensor)
    source = placed(noise.eigenvalues, _CPU)
    if isinstance(source, Spectrum):
        k2 = -torch.stack(_far_eigenvalues(noise.own_box(domain), numbers, known)).sum(0)
        values = source(k2.clamp(min=0), domain.intrinsic_dimension)
    else:
        form = ("j",) if len(numbers) == 1 else ("j1", "j2", "j3")[: len(numbers)]
        mesh = torch.meshgrid([_CPU(j) for j in numbers], indexing="ij")
        values = Call("QWiener: eigenvalues", source, form)(*mesh)
    return _CPU(values).expand(shape)


class _NoiseAlone(Stepper):
    """B ΔW at the end of the step."""

    def step(self, state: State, dW: Vector) -> Vector:
        return self.B.kick(State(state.t + self.h, state.y), dW)


def _noise_power(run: Settings, states: Final, modes: Shape) -> Annotated[Tensor, "paths fields"]:
    """A sample of Σⱼ ηⱼ‖B ẽⱼ‖² over these noise modes, at the final time and the `states`."""
    states = comparable(run.problem.domain, states, back=True)
    few = run.subset(slice(len(states)))
    run = replace(
        few,
        problem=with_white_noise(few.problem),
        scheme=_NoiseAlone(),
        modes=tuple(states.shape[-len(modes) :]),
        noise_modes=modes,
        steps=1,
        save_every=1,
        noise_steps=None,
        compile=False,
        initial=States(states),
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(states), 1, run.noise_size))
    integrator = Integrator(run, run.place(signs), advise=False)
    kicks = _CPU(collect(integrator, np.arange(len(states)))[:, -1])
    return kicks.unflatten(-1, (run.problem.fields, -1)).square().sum(-1)


def _weighted_rows(power: Annotated[Tensor, "rows"]) -> dict[int, float]:
    """A few rows with weights, to stand for the mean over all. Noisier rows are likelier picks."""
    if len(power) <= _MOST_ROWS or not power.any():
        return dict.fromkeys(range(min(len(power), _MOST_ROWS)), 1 / len(power))
    shares = (power / power.sum()).numpy()
    picks = np.searchsorted(shares.cumsum(), (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS)
    rows, repeats = np.unique(picks, return_counts=True)
    weights = repeats / (_MOST_ROWS * shares[rows] * len(power))
    return dict(zip(rows.tolist(), weights.tolist(), strict=True))


class PooledModes:
    """dX = AX dt + dW, with the modes pooled in cells that widen with the mode number.

    Every result is a mean square. The run must hold no per-path values.

    Raises:
        ValueError: or another of `UNFIT`, if A or Q has no value at some mode.
    """

    def __init__(self, run: Settings) -> None:
        problem = run.problem
        domain = problem.domain
        self._scheme = run.scheme
        self._t = problem.t_final
        cells = _CELLS_BY_AXES[domain.mode_axes]
        edges = np.geomspace(1, 2**cells.doublings, cells.doublings * cells.per_doubling + 1)
        cut_offs = [*(problem.finite_noise_modes() or ()), *run.modes, *run.noise_modes]
        self._edges = np.unique([0, *edges.round().astype(np.int64), *cut_offs])
        widths = np.diff(self._edges)
        middles = [self._edges[:-1] + (widths + 1) // 2] * domain.mode_axes
        known = tuple(map(max, run.modes, run.noise_modes))
        spectra = [
            _spectrum(noise, domain.of_field(field), middles, known)
            for field, noise in enumerate(problem.noise_channels())
        ]
        counts = functools.reduce(np.multiply.outer, [widths.astype(float)] * domain.mode_axes)
        self._intensities: ByFieldAndCell = torch.stack(spectra) * _CPU(counts)
        self._rates, oscillates = _rates(run, middles)
        self._by_memory: ByFieldAndCell | float = 1.0
        defined = self._rates.isfinite() & self._intensities.isfinite() & (self._intensities >= 0)
        memory = run.noise_memory()
        # The error of a step is modelled for white noise and modes that do not turn.
        self._has_step_model = memory is None and not oscillates
        if memory is not None:
            by_field = memory.of_fields.parameter.cpu().reshape(-1, *[1] * domain.mode_axes)
            law = replace(memory.of_fields, parameter=by_field.detach())
            self._by_memory = variance_by_memory(law, self._rates, self._t)
        if not defined.all():
            raise ValueError("A or Q is not defined at every mode.")

    @classmethod
    def fitted(cls, run: Settings, states: Final, rows: int = 1) -> "PooledModes | None":
        """The model with each field's noise as strong as B makes it at the final `states`.

        Those belong to the run's first paths, which take `rows` rows of per-path values in turn.
        It is None where B is not pointwise, or A or Q has no far end.
        """
        if not run.problem.diffusion.pointwise:
            return None
        modes = within(tuple(states.shape[-len(run.modes) :]), run.problem.finite_noise_modes())
        with suppress_errors(*UNFIT):
            power = _noise_power(run, states, modes).unflatten(0, (-1, rows)).mean(0)
            models = []
            for row, weight in _weighted_rows(power.sum(1)).items():
                models.append(cls(run.subset([row])))
                models[-1]._scale_noise(power[row], modes, weight)
            # In a sum of squares, further rows count like further fields.
            whole = models[0]
            whole._rates = torch.cat([model._rates for model in models])
            whole._intensities = torch.cat([model._intensities for model in models])
            return whole
        return None

    def _scale_noise(self, power: Annotated[Tensor, "fields"], modes: Shape, weight: float) -> None:
        trace = (self._intensities * self._share_within(modes)).flatten(1).sum(1)
        strength = torch.where(trace > 0, power / trace, 1.0)
        strength = weight * strength.reshape(-1, *[1] * len(modes))
        self._intensities = self._intensities * strength * self._by_memory

    def _share_within(self, modes: Sequence[float]) -> ByCell:
        shares = [np.clip((n - self._edges[:-1]) / np.diff(self._edges), 0, 1) for n in modes]
        return _CPU(functools.reduce(np.multiply.outer, shares))

    def _variances(self, cells: ByCell, drift_rate: float) -> Annotated[Tensor, "chosen_cells"]:
        # Faster growth would overflow.
        rates = (self._rates[:, cells] + drift_rate).clamp(max=200 / self._t)
        return IndependentModes(rates, self._intensities[:, cells]).variance(self._t).sum(0)

    def between(
        self, inner: Sequence[float], outer: Sequence[float], drift_rate: float = 0.0
    ) -> float:
        """The final variance between two cut-offs, if a drift adds `drift_rate` to every rate."""
        shares = self._share_within(outer) - self._share_within(inner)
        return float(self._variances(shares > 0, drift_rate) @ shares[shares > 0])

    def beyond(self, cut_offs: Sequence[Sequence[float]], drift_rate: float = 0.0) -> np.ndarray:
        """The same past each of these growing cut-offs. It is infinite if there is no limit."""
        cells = self._share_within(cut_offs[0]) < 1
        variances = self._variances(cells, drift_rate)
        tabulated = [variances @ (1 - self._share_within(modes)[cells]) for modes in cut_offs]
        return torch.stack(tabulated).numpy() + self.past_the_table(drift_rate)

    def past_the_table(self, drift_rate: float = 0.0) -> float:
        """The last doublings, continued as a geometric series. Infinite if they do not fall."""
        axes = self._rates.dim() - 1
        quarter, half, end = ([self._edges[-1] / part] * axes for part in (4, 2, 1))
        before = self.between(quarter, half, drift_rate)
        last = self.between(half, end, drift_rate)
        if last <= 0:
            return 0.0
        return last**2 / (before - last) if last < _LARGEST_RATIO * before else math.inf

    def step_error(self, modes: Shape, steps: int, finer: int | None = None) -> float:
        """The scheme's error in `modes`, against the true solution or that with `finer` steps."""
        if not self._has_step_model:
            return 0.0
        intensities = self._intensities * self._share_within(modes)
        driven = intensities > 0
        # Growing modes are few, and the drift decides what becomes of them.
        model = IndependentModes(self._rates[driven].clamp(max=0), intensities[driven])
        return model.squared_error(self._scheme, self._t, steps, finer).sum().item()
