"""What a solve binds, checks and compiles, kept for the next solve of the same problem."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from .._core import memory, validate
from .._core.errors import recorded_warnings, warn_again
from .._core.module import shallow_copy
from .._core.types import History
from .._operators.path_values import media_of
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs import footprint
from .._runs.noise_record import noise_record
from .._runs.scheme_choice import scheme_or_default
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._storage.snapshot import Snapshot
from .held_memory import held_bytes
from .integrator import Integrator
from .preparation import GivenIncrements
from .results import ResultForm
from .reuse import Reusable, without_inputs

# Options of `solve`, by name, as a user gave them.
Options = Mapping[str, Any]
# A set-up that is estimated to be smaller than this is not worth measuring.
_LEAST_MEASURED_BYTES = 2**21


class Call(NamedTuple):
    """The arguments of one call of `solve`. Calls that share a set-up have equal `options`."""

    seed: int
    paths: int | range | None
    initial: object
    start: object
    options: Options


class _Beginning(NamedTuple):
    """A call's `initial` and `paths`, and a snapshot of that initial value and of the basis."""

    initial: object
    paths: int | range | None
    snapshot: Snapshot

    def serves(self, call: Call) -> bool:
        """Whether `call` starts from the same values, but for those that its seed draws."""
        has_same_paths = type(call.paths) is type(self.paths) and call.paths == self.paths
        is_same = call.start is None and call.initial is self.initial and has_same_paths
        return is_same and self.snapshot.is_current()


class Setup:
    """The set-up of one problem with one scheme and some options, for a series of calls.

    A call asks for its `settings`, its `integrator` and its `solution`, in that order. It gets what
    a new set-up would give. How much is made anew depends on what has changed since the last call:

    - The seed: only a random initial value.
    - The initial value or the paths: the start and the checks of accuracy. Another number of paths
      or another first time also needs another engine.
    - Numbers in the problem's tensors: the equation, the engine and the checks of accuracy. The
      first two are made anew in any case if they need gradients, since they then hold a graph.
    - Anything else: the set-up no longer `is_valid`.

    It does not keep the problem alive, and serves one thread at a time.

    Attributes:
        size: how many bytes it holds. This is an estimate while a call sets it up.
    """

    def __init__(self, problem: SPDE, scheme: Stepper | None, options: Options) -> None:
        self.size = 0
        self._is_measured = False
        self._recompute = validate.auto("recompute", options["recompute"])
        self._problem = shallow_copy(problem)
        self._given_scheme = copy.copy(scheme)
        # Held, so that no other object takes the id of one.
        self._options = options
        self._snapshot = Snapshot(problem, self._given_scheme, *options.values())
        # Whether a function has been seen to draw random numbers, or to change what it reads.
        self._varies = False
        # The equation then depends on the seed and on the paths' numbers.
        self._has_media = bool(media_of(problem))
        self._parts = Reusable()
        self._beginning: _Beginning | None = None
        # The given scheme, or the default for the problem's present numbers.
        self._scheme: Stepper | None = None
        self._run: Settings | None = None
        self._run_warnings: list[str] = []
        self._paths = 0
        self._needed_bytes = 0
        self._form: ResultForm | None = None

    def is_valid(self) -> bool:
        """Whether the problem still has the same parts, and its functions the same variables."""
        return not self._varies and self._snapshot.has_same_objects()

    def settings(self, call: Call) -> Settings:
        """The checked settings of a call."""
        if not self._snapshot.has_same_values():
            self._snapshot.renew_values()
            self._scheme = self._run = self._form = None
            self._parts.forget_equation()
            self._parts.forget_accuracy()
        if self._beginning is None or not self._beginning.serves(call):
            self._run = None
            self._parts.forget_start()
            self._beginning = self._beginning_of(call)
        if self._has_media and (self._run is None or self._run.seed != call.seed):
            self._run = None
            self._parts.forget_equation()
            self._parts.forget_start()
        if self._run is None:
            self._run = self._checked(call)
        else:
            warn_again(self._run_warnings)
            if self._run.seed != call.seed:
                self._run = self._run.with_seed(call.seed)
        return self._run

    def _beginning_of(self, call: Call) -> _Beginning | None:
        """The call's beginning, if another call could use it again."""
        if call.start is not None:
            return None
        initial = self._problem.initial if call.initial is None else call.initial
        snapshot = Snapshot(initial, self._problem._boxes)
        if not snapshot.is_complete or has_graph(snapshot):
            return None
        return _Beginning(call.initial, call.paths, snapshot)

    def _checked(self, call: Call) -> Settings:
        if self._scheme is None:
            self._scheme = scheme_or_default(self._given_scheme, self._problem)
        options = {name: value for name, value in call.options.items() if name != "recompute"}
        with recorded_warnings() as self._run_warnings:
            run = Settings.check(
                self._problem,
                self._scheme,
                seed=call.seed,
                paths=call.paths,
                initial=call.initial,
                start=call.start,
                **options,
            )
        if len(run.paths) != self._paths:
            # With one path, nothing was there to mix.
            self._parts.verdicts.clear()
            self._paths = len(run.paths)
            self.size = footprint.kept_bytes(run)
            self._is_measured = False
        self._needed_bytes = 0
        return run

    def integrator(self, run: Settings, increments: GivenIncrements | None = None) -> Integrator:
        """The integrator of all the paths of `run`, which has just come from `settings`."""
        if not self._needed_bytes or not memory.fits(self._needed_bytes, run.place.device):
            self._needed_bytes = footprint.require_memory(run, len(run.paths))
        if run.watched:
            run = run.with_end()
        # A library's function may draw from this generator without the user's code naming it.
        generator = torch.get_rng_state() if self._may_call_users_code() else None

        def is_repeatable() -> bool:
            if generator is not None:
                has_drawn = not torch.equal(generator, torch.get_rng_state())
                self._varies |= has_drawn or not self._snapshot.is_current()
            return self._snapshot.is_complete and not self._varies

        integrator = Integrator(
            run,
            increments,
            recompute=self._recompute,
            whole=True,
            reusable=self._parts,
            is_repeatable=is_repeatable,
        )
        self._varies = not is_repeatable()
        return integrator

    def _may_call_users_code(self) -> bool:
        """Whether the next integrator may work something out from a user's code, for keeps."""
        if self._parts.bound is None and self._snapshot.reach.has_users_code:
            return True
        if self._beginning is None or self._parts.start is not None:
            return False
        return self._beginning.snapshot.reach.has_users_code

    def solution(self, integrator: Integrator, history: History, seconds: float) -> Solution:
        """The result of a call, which this ends. Complex fields are left as their two parts."""
        run = integrator.run
        engine = integrator.engine
        if self._form is None or not self._form.serves(run):
            self._form = ResultForm(without_inputs(run))
        record = noise_record(run, history, integrator.has_increments)
        solution = self._form.filled(
            history, run.seed, seconds, engine.compiled, engine.code, record
        )
        if not self._is_measured and self.size >= _LEAST_MEASURED_BYTES:
            self.size = held_bytes(self._parts)
        self._is_measured = True
        # A user's scheme or part may carry something from step to step, unless it was traced.
        may_remember = self._snapshot.reach.extends_ours and engine.code is None
        if may_remember or has_graph(self._snapshot):
            self._form = None
            self._parts.forget_equation()
        if run.hidden_rows:
            # Only a whole set-up finds out that a function holds a value for each path.
            self._parts.forget_all()
        if self._beginning is None or integrator.has_increments:
            self._parts.release_inputs()
        if self._beginning is None:
            self._run = None
            self._parts.forget_start()
        return solution


def has_graph(snapshot: Snapshot) -> bool:
    """Whether what is computed from the objects of `snapshot` is part of an autograd graph."""
    return snapshot.reach.learns and torch.is_grad_enabled()
