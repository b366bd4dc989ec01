"""A diffusion whose derivative is not that of its values, as after `detach` or a wrong formula."""

import torch
from torch import Tensor

from .._core.types import Scalar
from .._operators.state import State
from .fewer_modes import smallest
from .role import warn
from .tolerance import inconclusive_if_it_fails
from .trial import Trial


def _is_wrong(trial: Trial, t: Scalar) -> bool:
    """Whether, on some path, most of B′(u)v is far from the central difference."""
    B = trial.equation.B
    eps = torch.finfo(trial.place.dtype).eps
    scale = trial.argument_scale(B)
    v = scale * (1 + 0.5 * trial.place(torch.arange(scale.shape[-1])).sin())
    u = B.argument(State(t, trial.start)) + 0.1 * v
    step = eps ** (1 / 3)
    ahead = B(t, u + step * v)
    behind = B(t, u - step * v)
    quotient = (ahead - behind) / (2 * step)
    rounding = 30 * eps * ahead.abs() / step
    wrong = (B.derivative(t, u, v) - quotient).abs() > 0.2 * quotient.abs() + rounding

    def share(where: Tensor) -> Tensor:
        return where.flatten(1).double().mean(1)

    return bool((share(wrong) > 0.6 * share(quotient != 0).clamp(min=0.1)).any())


def warn_of_false_derivative(trial: Trial) -> None:
    """Warn if the run uses a derivative of a Python diffusion that is not its true one."""
    diffusion = trial.run.problem.diffusion
    can_be_wrong = trial.has_python_diffusion or diffusion.has_given_derivative
    if diffusion.additive or not can_be_wrong or not trial.run.evaluations.derivative:
        return
    is_wrong = False
    with inconclusive_if_it_fails():
        small = smallest(trial)
        is_wrong = any(_is_wrong(small, t) for t in small.diffusion_times)
    if is_wrong:
        warn(
            "This run uses the diffusion's derivative, which does not match its difference "
            "quotients. Check any derivative that you gave, and write the function without "
            "detach, no_grad or torch.tensor(u)."
        )
