"""One or a few large fields, against exponax and a jitted JAX loop."""

import os
from collections.abc import Callable, Sequence

import numpy as np
import torch

import torchspde as ts

from . import field_peers
from .field_cases import BOXES, KS, LINES, NOISY, NOISY_BOXES, NOISY_LINES, NS, Case, engine
from .tables import Cells, Table
from .timing import chosen, in_new_process, peak_megabytes, race, reset_peak

_GRADIENT = Case(NS, 2, 64, steps=256)
_TOLERANCE = 1e-8


def fields() -> list[Table]:
    return [
        _table("1D without noise", "exponax", LINES),
        _table("2D and 3D without noise", "exponax", BOXES),
        _table("With noise", "JAX", NOISY_LINES + NOISY_BOXES),
    ]


def fields_two_cores() -> list[Table]:
    return [
        _table("2D and 3D without noise", "exponax", BOXES),
        _table("2D and 3D with noise", "JAX", NOISY_BOXES),
    ]


def _table(title: str, peer: str, cases: Sequence[Case]) -> Table:
    """Times are for one step of one mode, with the call's set-up shared among them."""
    cores = "one core" if len(os.sched_getaffinity(0)) == 1 else "two cores"
    columns = ["Engine", "Call (ms)", "torchspde (ns)", f"{peer} (ns)", f"Speed over {peer}"]
    return Table(f"{title}, on {cores}", columns, {str(c): _compare(c) for c in chosen(cases)})


def _compare(case: Case) -> Cells:
    problem = case.problem()
    solution = case.solve(problem)
    values = _on_peers_grid(case, solution)
    if case.equation == NOISY:
        forms = field_peers.jax_loops(case)
        require = _require_equal_spectra
    else:
        forms = field_peers.exponax_solvers(case, values[:, 0])
        require = _require_equal_values
    ours, *others = race({"ours": lambda: case.solve(problem)} | forms, rounds=3).values()
    theirs = min(others, key=lambda timing: timing.warm)
    require(case, values[:, -1], np.asarray(theirs.result))
    each = 1e9 / (case.unknowns * case.steps)
    times = [1e3 * ours.warm, each * ours.warm, each * theirs.warm]
    return [engine(solution), *times, theirs.warm / ours.warm]


def _on_peers_grid(case: Case, solution: ts.Solution) -> np.ndarray:
    """The values, shaped (paths, times, fields, *points)."""
    line = np.linspace(0, case.length, case.points, endpoint=False)
    values = solution.values(*[line] * case.axes).numpy()
    return values.reshape(*values.shape[:2], -1, *values.shape[-case.axes :])


def _require_equal_values(case: Case, ours: np.ndarray, theirs: np.ndarray) -> None:
    difference = ours - theirs
    if case.equation == KS:
        # exponax holds the mean still, on which nothing else depends.
        difference -= difference.mean(tuple(range(-case.axes, 0)), keepdims=True)
    gap = abs(difference).max() / abs(theirs).max()
    if not gap < _TOLERANCE:
        raise SystemExit(f"{case}: the result differs from that of exponax by {gap:.1e}.")


def _require_equal_spectra(case: Case, ours: np.ndarray, theirs: np.ndarray) -> None:
    """The harmonics' mean log amplitudes must agree within five standard errors.

    Harmonics are nearly independent, so even one path is a large sample. Those count whose noise
    outlasts a step, except the highest, of which torchspde keeps only the cosine.
    """
    harmonics = np.broadcast_arrays(*np.ix_(*field_peers.harmonics(case)))
    is_counted = field_peers.rates(case) * case.step_size > -4
    is_counted &= abs(np.stack(harmonics)).max(0) < case.modes // 2
    index = (slice(None), *(k[is_counted] for k in harmonics))

    def log_amplitudes(values: np.ndarray) -> np.ndarray:
        return np.log(abs(np.fft.rfftn(values, axes=range(-case.axes, 0))[index]))

    gaps = log_amplitudes(ours[:, 0]) - log_amplitudes(theirs)
    if not abs(gaps.mean()) < 5 * gaps.std() / np.sqrt(gaps.size):
        raise SystemExit(f"{case}: the amplitudes are {np.exp(gaps.mean()):.2f} times JAX's.")


def field_gradient() -> list[Table]:
    """Each contender has a new process. Memory is the rise of its peak, compiling included."""
    ours = in_new_process("fields", "measure_gradient", "torchspde")
    times = {}
    memories = {}
    for peer in ("`jax.grad` of exponax", "`jax.grad` of exponax with `jax.checkpoint`"):
        theirs = in_new_process("fields", "measure_gradient", peer)
        if not abs(ours["slope"] / theirs["slope"] - 1) < _TOLERANCE:
            raise SystemExit(f"The gradients disagree: {ours} and {theirs}.")
        for table, key in ((times, "seconds"), (memories, "megabytes")):
            table[peer] = [ours[key], theirs[key], theirs[key] / ours[key]]
    title = f"A gradient by the initial field of {_GRADIENT}, on one core"
    return [
        Table(title, ["torchspde (s)", "Peer (s)", "Speed over the peer"], times),
        Table(
            "The memory of that gradient",
            ["torchspde (MB)", "Peer (MB)", "The peer's over ours"],
            memories,
        ),
    ]


def measure_gradient(contender: str) -> dict[str, float]:
    """The slope along the initial field is the same in any basis, so it can be compared."""
    first_step = _GRADIENT._replace(steps=1)
    solution = first_step.solve(first_step.problem(), compile=False)
    if contender == "torchspde":
        start = solution.coefficients[0, 0].numpy()
        gradient = _our_gradient(start)
    else:
        start = _on_peers_grid(_GRADIENT, solution)[0, 0]
        gradient = field_peers.exponax_gradient(_GRADIENT, start, "checkpoint" in contender)
    reset_peak()
    before = peak_megabytes()
    timing = race({"": gradient}, rounds=3)[""]
    slope = float((np.asarray(timing.result) * start).sum())
    return {"seconds": timing.warm, "megabytes": peak_megabytes() - before, "slope": slope}


def _our_gradient(start: np.ndarray) -> Callable[[], torch.Tensor]:
    problem = _GRADIENT.problem()
    coefficients = torch.tensor(start, requires_grad=True)

    def gradient() -> torch.Tensor:
        solution = _GRADIENT.solve(problem, initial=ts.Coefficients(coefficients))
        return torch.autograd.grad(solution.coefficients[0, -1].square().sum(), coefficients)[0]

    return gradient
