"""A diffusion such as sqrt(max(u, 0)), in a run that has really needed the clip."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core.tensors import tensors_in
from .._core.types import Vector
from .._operators.state import State
from .role import warn
from .tolerance import finite_part, inconclusive_if_it_fails
from .trial import Trial, few_modes

_CLIPS = {"abs", "__abs__", "clamp", "clamp_min", "clamp_max", "clip", "relu"}
_CLIPS |= {"maximum", "minimum", "max", "min", "fmax", "fmin"}
_MOST_NUMBERS = 2**16
# A clip counts if it changes a value by this share of the largest, and a root if its base gets
# within the second share of 0.
_LEAST_CHANGE = 1e-4
_NEAR_ZERO = 0.01


def _is_root(name: str, arguments: Sequence[object]) -> bool:
    if name not in ("pow", "__pow__") or not isinstance(arguments[1], float | Tensor):
        return name == "sqrt"
    exponent = torch.as_tensor(arguments[1])
    return bool(((exponent > 0) & (exponent < 1)).any())


class _ClipWatch(TorchFunctionMode):
    """A context that notes a root of something that has been clipped next to 0."""

    def __init__(self) -> None:
        super().__init__()
        self.has_root = False
        self.has_clipped_root = False
        # By their ids, the results of a clip that has acted, and all that is made from those.
        self._clipped: dict[int, Tensor] = {}

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        given = [each for each in tensors_in(args) if each.is_floating_point() and each.numel()]
        if not given or not isinstance(result, Tensor) or not result.is_floating_point():
            return result
        name = getattr(func, "__name__", "")
        values = finite_part(max(given, key=Tensor.numel))
        largest = values.abs().max()
        is_clipped = any(id(each) in self._clipped for each in given)
        is_root = _is_root(name, args)
        self.has_root |= is_root
        if is_clipped and is_root:
            self.has_clipped_root |= bool(values.min() <= _NEAR_ZERO * largest)
        if name in _CLIPS and result.shape == values.shape:
            is_clipped |= bool((result - values).abs().max() > _LEAST_CHANGE * largest)
        if is_clipped:
            self._clipped[id(result)] = result
        return result


def _watched_at(trial: Trial, states: Vector) -> _ClipWatch:
    """What one evaluation of the diffusion shows."""
    B = trial.equation.B
    u = B.argument(State(trial.t_last, states))
    watch = _ClipWatch()
    with watch:
        B(trial.t_last, u)
    return watch


def _takes_a_root(trial: Trial) -> bool:
    """Whether the diffusion may do so, as far as a few modes show."""
    with inconclusive_if_it_fails():
        small = trial.resized(few_modes(trial.run.modes), few_modes(trial.run.noise_modes))
        return _watched_at(small, small.start).has_root
    return True


def warn_of_clipped_root(trial: Trial, states: Vector) -> None:
    """Warn if the diffusion takes the root of a clipped value, at these final `states`."""
    run = trial.run
    diffusion = run.problem.diffusion
    facts = [term.facts for term in diffusion._terms()]
    is_polynomial = all(own is not None and own.degree is not None for own in facts)
    has_no_bounds = diffusion.differentiates or run.problem.is_complex
    if has_no_bounds or is_polynomial or diffusion.additive or diffusion.proportional:
        return
    if not run.step_has_rows:
        states = states[: max(_MOST_NUMBERS // run.size, 1)]
    is_clipped = False
    with inconclusive_if_it_fails():
        if not trial.is_large or _takes_a_root(trial):
            is_clipped = _watched_at(trial, states).has_clipped_root
    if is_clipped:
        warn(
            "The solution has gone past the value at which the root in the diffusion is clipped. "
            "If it is meant to stay on one side, as a density is, the clip makes extinction, "
            "fixation and the speed of a front wrong. Then give the problem bounds, such as "
            "bounds=[0, None] or [0, 1], and name no scheme."
        )
