"""Which engine runs some work."""

import torch
from torch import Tensor

from ..._compile import worth_compiling
from .. import footprint, timing
from ..probe import Probe
from .base import Engine, Work, equal_batches
from .compiled import CompiledEngine
from .eager import EagerEngine

_COMPILE_SECONDS = 4.0


def _gradient_sources(work: Work, probe: Probe) -> list[Tensor]:
    if not torch.is_grad_enabled():
        return []
    if probe.sources.found or work.start.requires_grad:
        probe.first_step(len(work.run.paths) if probe.together else 1, differentiated=True)
    # A parameter may first be used at a later time.
    others = [*work.run.problem.parameters(), work.increments]
    found = probe.sources.found | {id(t): t for t in others if t is not None and t.requires_grad}
    return list(found.values())


def choose(work: Work, probe: Probe, whole: bool, advise: bool) -> Engine:
    """`whole` promises that all paths are asked for at once."""
    run, device = work.run, work.run.place.device
    seconds, together = timing.eager_seconds(run, work.paths), probe.needs_all_paths(whole)
    sources = _gradient_sources(work, probe)
    if device.type != "meta" and not together:
        parts = tuple(type(module) for module in run.problem.modules())
        sizes = run.modes, run.noise_modes, equal_batches(work.paths, footprint.batch(run))
        key = (repr(run.scheme), parts, sizes, run.quadrature, run.place)
        slowdown, price = (4, 3 * _COMPILE_SECONDS) if sources else (1, _COMPILE_SECONDS)
        if worth_compiling(key, run.compile, slowdown * seconds, price):
            return CompiledEngine(work, sources, key)
    return EagerEngine(work, bool(sources) or work.start.requires_grad, together)
