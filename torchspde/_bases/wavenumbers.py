"""How fast the modes of ∂ₓ(D ∂ₓu) + Vu vary, by the WKB count ∫√((V − λ)/D) dx = iπ."""

import math

import numpy as np

from .grids import PANEL_PHASE, WavenumberBounds
from .pieces import Pieces

_SAMPLES = 64
# Bounds that turn through fewer radians in all cost too little to be worth sharpening.
_CHEAP_PHASE = 1200.0


def _total_phase(bounds: WavenumberBounds) -> float:
    return float(bounds.wavenumbers @ np.diff(bounds.breaks))


def _graded(waves: WavenumberBounds, decays: np.ndarray) -> WavenumberBounds:
    """The bounds for these `waves`, and for layers that fall away from each break.

    A layer has at most the rate `decays`, and only a slow one reaches far.
    """
    reach = 2 * PANEL_PHASE
    breaks = [waves.breaks[:1]]
    wavenumbers = []
    pieces = zip(waves.breaks[:-1], waves.breaks[1:], waves.wavenumbers, decays, strict=True)
    for low, high, wave, decay in pieces:
        edges = np.array([low, high])
        if decay * (high - low) > reach:
            half_width = (high - low) / 2
            doublings = math.ceil(math.log2(decay * half_width / reach)) + 1
            depths = half_width * 0.5 ** np.arange(doublings)
            edges = np.unique([low, *(low + depths), *(high - depths[1:]), high])
        distances = np.minimum(edges[:-1] - low, high - edges[1:])
        layers = decay / np.maximum(1, decay * distances / reach)
        breaks.append(edges[1:])
        wavenumbers.append(np.maximum(wave, layers))
    return WavenumberBounds(np.concatenate(breaks), np.concatenate(wavenumbers))


def wavenumber_bounds(coefficients: Pieces, modes: int, wall_rate: float) -> WavenumberBounds:
    """The bounds for so many modes, of which one may fall away from a wall at `wall_rate`."""
    breaks = coefficients.breaks
    widths = np.diff(breaks)
    length = breaks[-1]
    x = breaks[:-1, None] + widths[:, None] * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    D, V = coefficients(x.ravel()).detach().numpy().reshape(2, *x.shape)
    phase = (modes + 2) * math.pi
    least = max(phase / length, wall_rate)

    def waves(depth: float) -> np.ndarray:
        """The local wavenumbers of a mode whose eigenvalue lies so far below the largest V."""
        return np.sqrt((depth + V - V.max()).clip(0) / D)

    def excess(depth: float) -> float:
        return waves(depth).mean(1) @ widths - phase

    depth = D.min() / length**2
    while excess(depth) < 0:
        depth *= 1.1
    # A mode that has decayed to nothing needs no more points.
    local = np.sqrt(np.minimum(np.abs(depth + V - V.max()), depth) / D).max(1)
    rough = WavenumberBounds(breaks, np.maximum(local, least))
    if _total_phase(rough) < max(_CHEAP_PHASE, 3 * phase):
        return rough

    from scipy.optimize import brentq

    # Beside a deep well, a tenth more depth is thousands of modes, and bound ones end soon.
    depth = brentq(excess, 0.0, depth, rtol=1e-14)
    oscillating = WavenumberBounds(breaks, np.maximum(1.1 * waves(depth).max(1), least))
    sharp = _graded(oscillating, np.sqrt((V.max() - V) / D).max(1))
    return sharp if 2 * _total_phase(sharp) < _total_phase(rough) else rough
