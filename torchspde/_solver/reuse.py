"""What one integrator leaves for the next, which solves the same equation."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from .._checks import checklist
from .._checks.trial import Verdicts
from .._engines.base import Engine, Work
from .._runs.bound_run import BoundRun, BoundStart
from .._runs.settings import Settings


def without_inputs(run: Settings) -> Settings:
    """The run without the values that it starts from, which may be large or hold a graph."""
    if run.initial is None and run.start is None:
        return run
    origin = None if run.start is None else run.start.without_states()
    return dataclasses.replace(run, initial=None, start=origin)


class WorkShape(NamedTuple):
    """What an engine is built for, besides the equation and the options."""

    paths: int
    solved_paths: int
    first_time: float
    steps: int
    is_watched: bool
    start_needs_gradients: bool
    # None where the seed gives the increments.
    increments_need_gradients: bool | None

    @classmethod
    def of(cls, work: Work) -> "WorkShape":
        run = work.run
        return cls(
            len(run.paths),
            work.paths,
            run.t_start,
            run.steps,
            run.watched,
            work.start.requires_grad,
            None if work.increments is None else work.increments.requires_grad,
        )


@dataclasses.dataclass
class Reusable:
    """The parts of a set-up. An integrator takes those that are here, and adds those that it makes.

    Whoever holds this must forget each part that no longer fits the next run.

    Attributes:
        verdicts: those of the checks that have run.
        start: the initial value.
        first_state: that of the first path, as an engine takes it.
        bound: the equation and the scheme.
    """

    verdicts: Verdicts = dataclasses.field(default_factory=dict)
    start: BoundStart | None = None
    first_state: Tensor | None = None
    bound: BoundRun | None = None
    _engine: Engine | None = None
    _work: Work | None = None
    _shape: WorkShape | None = None

    def engine_for(self, work: Work) -> Engine | None:
        """The last engine, if it can do this work too."""
        if self._engine is None or WorkShape.of(work) != self._shape:
            return None
        return self._engine.for_work(work)

    def add(self, bound: BoundRun, work: Work, engine: Engine) -> None:
        """Take the parts of a run that has just been set up."""
        self.start = bound.initial
        self.first_state = work.start
        self.bound = bound
        self._engine = engine
        self._work = work
        self._shape = WorkShape.of(work)

    def forget_accuracy(self) -> None:
        """Let the checks that read the parameters and the initial value run again."""
        for checks in checklist.DEPEND_ON_VALUES:
            self.verdicts.pop(checks, None)

    def forget_equation(self) -> None:
        self.first_state = self.bound = self._engine = self._work = None

    def forget_start(self) -> None:
        self.start = self.first_state = None
        self.forget_accuracy()

    def forget_all(self) -> None:
        self.forget_equation()
        self.forget_start()
        self.verdicts.clear()

    def release_inputs(self) -> None:
        """Let go of the last call's initial value and increments, which may hold a graph."""
        if self.bound is None or self._engine is None or self._work is None:
            return
        run = without_inputs(self.bound.run)
        self.bound = self.bound.for_run(run)
        state = self._work.start.detach().clone()
        self._work = dataclasses.replace(self._work, run=run, start=state, increments=None)
        self._engine = self._engine.for_work(self._work)
