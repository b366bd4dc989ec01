"""A user's options for a run, each checked and given its default."""

import torch
import torch.distributed as dist

from .._bases.intervals import Periodic
from .._core import validate
from .._core.errors import InputError
from .._core.module import Placement
from .._core.torch_internals import registered
from .._core.types import Quadrature, Shape, Size
from .._noise import brownian
from .._operators.spde import SPDE
from ..spectra import White
from .origin import Origin, continued_paths, seed_of


def check_modes(modes: Size, problem: SPDE) -> Shape:
    """N for each axis."""
    domain = problem.domain
    shape = validate.shape("modes", modes, domain.mode_axes)
    domain.require_modes(shape)
    return shape


def check_quadrature(quadrature: object, grid: object, problem: SPDE) -> Quadrature:
    """The quadrature. A problem with bounds has one point for each mode, whichever is named."""
    named: Quadrature = validate.choice("quadrature", quadrature, ("galerkin", "collocation"))
    if problem.bounds is None:
        return named
    if grid is not None:
        raise InputError(
            f"grid={grid!r} does not go with bounds, which have one point for each mode. Leave it "
            "out, and raise modes for more points."
        )
    return "collocation"


def check_noise_modes(noise_modes: Size | None, modes: Shape, problem: SPDE) -> Shape:
    """K for each axis. The default is all of a finite noise, and else N."""
    if noise_modes is None:
        noise_modes = problem.finite_noise_modes() or modes
    return validate.shape("noise_modes", noise_modes, len(modes))


def modes_for_conserved_noise(modes: Shape, problem: SPDE) -> Shape | None:
    """The K that gives all N modes their variance under a derivative of white noise, or None.

    A derivative takes a cosine to a sine. On a circle the last cosine may lack its sine. Between
    walls a sine is a long series of cosines, and K = N would leave the last mode half its variance.
    """
    noises = problem.listed_parts("noise")
    is_white = all(type(noise.eigenvalues) is White and noise.basis is None for noise in noises)
    domain = problem.domain
    if not is_white or domain.has_paired_points or domain.radius is not None:
        return None
    counts = list(modes)
    for number, basis in enumerate(domain.bases):
        if any(term.has_odd_outer_derivative(number) for term in problem.diffusion._terms()):
            is_circle = isinstance(basis, Periodic) and domain.is_fast_along(number)
            counts[number] = 2 * (modes[number] // 2) + 1 if is_circle else 2 * modes[number]
    return domain.limit_modes(counts)


def check_start(
    start: object, initial: object, problem: SPDE, paths: int | range | None
) -> Origin | None:
    """The states to go on from, if the run does not begin at time 0."""
    if start is None:
        return None
    origin = start if isinstance(start, Origin) else Origin.of(start, problem, paths)
    if initial is not None:
        raise InputError("Give either start or initial, not both.")
    return origin


def check_paths(paths: int | range | None, origin: Origin | None, default: int) -> range:
    """The numbers of the paths. The default is those of the origin, if there is one."""
    if origin is not None:
        return continued_paths(origin.paths, paths)
    return validate.path_range(default if paths is None else paths)


def check_seed(seed: int | str | None, start: object) -> int:
    """The seed. The default is that of `start`, and else 0."""
    if seed is None:
        seed = seed_of(start) or 0
    if not isinstance(seed, str):
        return brownian.check_seed(seed)
    if seed != "fresh":
        raise InputError(f"seed={seed!r} is not valid: give a whole number, or 'fresh'.")
    # It is drawn as dropout's masks are, so `manual_seed` and activation checkpointing repeat it.
    drawn = int(torch.randint(2**63 - 1, (), device="cpu"))
    # Ranks often seed their generators alike.
    rank = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
    return (drawn + rank) % 2**63


def check_save_every(save_every: int | None, save_at: object, steps: int) -> int:
    """The number of steps between saved ones. By default only the start and the end are saved."""
    if save_every is None:
        return steps
    if save_at is not None:
        raise InputError("Give either save_at or save_every, not both.")
    return min(validate.count("save_every", save_every), steps)


def _is_meta(held: object) -> bool:
    return isinstance(held, torch.Tensor) and held.is_meta


def check_placement(dtype: object, device: object, problem: SPDE) -> Placement:
    """The dtype and the device, which are the problem's by default."""
    default = problem.default_placement
    place = Placement(
        validate.dtype(default.dtype if dtype is None else dtype),
        validate.device(default.device if device is None else device),
    )
    held = (each for part in problem.modules() for each in registered(part).values())
    if place.device.type != "meta" and any(map(_is_meta, held)):
        raise InputError(
            f"The problem's tensors are on meta, and hold no values for {place.device}."
        )
    return place
