"""Paths that turn non-finite."""

from .._checks.undefined_values import diagnosis
from .._core.errors import NonFiniteError
from .._runs.settings import Settings


class Failures:
    """The earliest step at which any path became non-finite, and how many did so then."""

    def __init__(self, run: Settings, has_equal_paths: bool = False) -> None:
        self.has_equal_paths = has_equal_paths
        self.run = run
        self.step = run.steps
        self.paths = 0

    def add(self, error: NonFiniteError) -> None:
        """Count the failure of one batch."""
        if error.step < self.step:
            self.step = error.step
            self.paths = error.paths
        elif error.step == self.step:
            self.paths += error.paths

    def raise_any(self) -> None:
        """Raise one error for all the batches, if any has failed."""
        run = self.run
        if not self.paths:
            return
        if self.has_equal_paths:
            self.paths = len(run.paths)
        fix = (
            "Use more steps, or tamed=True for a superlinear drift, and check that the equation's "
            "functions are defined wherever the solution goes. To keep the other paths, set "
            "on_failure='mask'."
        )
        if self.step == 0:
            fix = "The initial value must be finite."
        elif cause := diagnosis(run):
            fix = cause
        raise NonFiniteError(
            f"{self.paths} of {len(run.paths)} paths turned non-finite at step {self.step} of "
            f"{run.steps} (t = {run.time_at(self.step):.4g}) with {run.scheme!r}. {fix}",
            self.step,
            self.paths,
        )
