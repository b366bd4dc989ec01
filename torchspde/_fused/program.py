"""A traced step with its compiled code, run on tiles of paths."""

import time
from collections import OrderedDict
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from .._core.compile_time import compile_stats
from .._core.threads import ProcessLock
from .._native.machine import Library, aligned
from .._native.threads import ThreadedCall
from .._noise import native
from .._noise.address import Address
from . import adjoint, loops
from .constants import Constants, Pool
from .graph import Untraceable
from .lowering import Lowered, Output
from .replay import replay
from .tracing import Tape

Tiled = Annotated[np.ndarray, "tiles *shape lanes"]
# The time at step 0, and the step size.
Clock = tuple[float, float]
_MOST_PROGRAMS = 64
_NOISE_CYCLES = 50
# Less work than this is over before a second thread has woken.
_CYCLES_PER_THREAD = 200_000


class Drawn(NamedTuple):
    """The seed's noise, for the paths with these numbers."""

    address: Address
    paths: Annotated[np.ndarray, "paths"]


class Given(NamedTuple):
    """What a stretch takes besides its states: the constants, each path's own, and the noise."""

    values: np.ndarray
    own: Annotated[np.ndarray, "paths own_size"] | None
    # Given increments are (paths, steps, noise_size), for just the steps that are run.
    noise: Drawn | np.ndarray


class Program:
    def __init__(self, tape: Tape) -> None:
        started, compiling = time.perf_counter(), compile_stats.seconds
        self.step = step = replay(tape)
        _, state, noise = tape.arguments
        self.size, self.noise_size, self.own_size = state.shape[1], noise.shape[1], tape.own_size
        self.dtype = np.dtype(str(state.dtype).removeprefix("torch."))
        self.vector = loops.vector_of(self.dtype)
        self.lanes = self.vector.lanes
        self.constants = Constants(step, tape.constant_sizes())
        self.pool = Pool(self.constants)
        self.forward, self._library = self._compiled("step", [Output("result", step.result)])
        self.cycles = self.forward.cycles + _NOISE_CYCLES * self.noise_size * self.lanes / 8
        self.work = self.forward.work
        if tape.state_is_live:
            self._add_reverse(tape.noise_is_live, tape.own_is_live)
        compile_stats.seconds = compiling + time.perf_counter() - started

    def _compiled(self, name: str, outputs: list[Output]) -> tuple[Lowered, Library]:
        try:
            lowered = Lowered(name, self.step.graph, outputs, self.vector, self.pool)
        except LookupError as error:
            raise Untraceable(str(error)) from None
        return lowered, lowered.compiled()

    def _add_reverse(self, of_noise: bool, of_own: bool) -> None:
        graph = self.step.graph
        inputs = {node.source: node for node in graph.nodes if node.operation == "input"}
        learned, offsets = self.constants.learned, self.constants.offsets
        summed = learned + [inputs["own"]] * of_own
        self._sum_size = sum(node.size for node in summed)
        sources = {inputs["state"], *summed, *[inputs["noise"]] * of_noise}
        found = adjoint.cotangents(graph, self.step.result, sources)
        nothing = [np.zeros(0, np.int64)]
        places = [offsets[node.source] + np.arange(node.size) for node in learned]
        self._learned, self._of_noise = np.concatenate(nothing + places), of_noise
        outputs = [
            Output("result", found[inputs["state"]]),
            Output("sums", np.concatenate(nothing + [found[node] for node in summed]), True),
            *([Output("noise_cotangent", found[inputs["noise"]])] if of_noise else []),
        ]
        self.reverse, self._reverse_library = self._compiled("reverse", outputs)
        self.work = max(self.work, self.reverse.work)

    @property
    def text(self) -> str:
        return self._library.text

    def tiled(self, rows: np.ndarray, dtype: Any = None, repeat_last: bool = True) -> Tiled:
        """Paths from the first axis to the lanes. Spare lanes repeat the last path, or are 0."""
        tiles, whole = -(-len(rows) // self.lanes), len(rows) // self.lanes
        size = tiles * self.lanes * rows[0].size
        result = aligned(size, dtype or self.dtype).reshape(tiles, *rows.shape[1:], self.lanes)
        by_path = np.moveaxis(result, -1, 1)
        by_path[:whole] = rows[: whole * self.lanes].reshape(by_path[:whole].shape)
        if whole < tiles:
            by_path[-1] = rows[-1] if repeat_last else 0
            by_path[-1, : len(rows) % self.lanes] = rows[whole * self.lanes :]
        return result

    @staticmethod
    def untiled(tiles: Tiled, paths: int) -> np.ndarray:
        rows = len(tiles) * tiles.shape[-1]
        return np.moveaxis(tiles, -1, 1).reshape(rows, *tiles.shape[1:-1])[:paths]

    def _vectors(self, count: int, zeros: bool = False) -> np.ndarray:
        return aligned(count * self.lanes, self.dtype, zeros)

    def _share(
        self,
        library: Library,
        given: Given,
        states: Tiled,
        bounds: Sequence[int],
        clock: Clock,
        scratch: Any,
        **more: Any,
    ) -> None:
        """Check every size that the native code trusts, then run it."""
        values, own, noise = given
        steps, tiles = np.array(bounds, np.int64), len(states)
        if isinstance(noise, Drawn):
            fits = noise.address.size == self.noise_size and steps[-1] <= noise.address.steps
            paths = len(noise.paths)
        else:
            fits, paths = noise.shape[1:] == (steps[-1] - steps[0], self.noise_size), len(noise)
        fits &= states.shape[1:] == (len(steps), self.size, self.lanes) and steps[0] >= 0
        fits &= values.shape == (self.constants.size,) and -(-paths // self.lanes) == tiles
        fits &= not self.own_size if own is None else own.shape == (paths, self.own_size)
        if not fits or (np.diff(steps) <= 0).any():
            raise ValueError(f"States {states.shape} at steps {bounds} do not fit this program.")
        count = self.noise_size * self.lanes // native.LANES
        source: dict[str, Any] = dict.fromkeys(
            ("given", "words", "keys", "variances", "draw", "roots", "offset")
        )
        if isinstance(noise, Drawn):
            words = self.tiled(noise.address.words(noise.paths).swapaxes(0, 1), np.int32)
            source |= native.shared_arguments(noise.address)
            source |= {
                "offset": noise.address.offset,
                "words": words,
                "draw": native.library().addresses["draw"],
            }
        else:
            source |= {"given": self.tiled(noise, np.float64), "finest": -1}

        def private() -> dict[str, Any]:
            trees: dict[str, Any] = {"tree": None, "held": None}
            if isinstance(noise, Drawn):
                trees = native.new_trees(noise.address, count)
            return {"work": self._vectors(self.work), **trees, **scratch()}

        (name,) = (name for name in library.addresses if name in ("forward", "backward"))
        threads = min(tiles, int(tiles * (steps[-1] - steps[0]) * self.cycles / _CYCLES_PER_THREAD))
        common = {
            "step": self._library.addresses["step"],
            "bounds": steps,
            "tiles": tiles,
            "intervals": len(steps) - 1,
            "size": self.size,
            "noise_size": self.noise_size,
            "states": states,
            "own": None if own is None else self.tiled(own),
            "own_size": self.own_size,
            "pool": self.pool.filled(values.astype(self.dtype, copy=False)),
            "indices": self.forward.indices,
            "clock": np.array(clock, np.float64),
            "count": count,
        }
        ThreadedCall(library, name, threads, private, common | source | more).run()

    def run(self, given: Given, y: np.ndarray, bounds: Sequence[int], clock: Clock) -> Tiled:
        """The states (tiles, bounds, size, lanes) at the steps `bounds`, from `y` at the first."""
        start = self.tiled(y)
        states = self._vectors(len(start) * len(bounds) * self.size)
        states = states.reshape(len(start), len(bounds), self.size, self.lanes)
        states[:, 0] = start

        def scratch() -> dict[str, Any]:
            return {"scratch": self._vectors(2 * self.size)}

        self._share(loops.forward_library(self.vector), given, states, bounds, clock, scratch)
        return states

    def pull_back(
        self,
        given: Given,
        states: Tiled,
        bounds: Sequence[int],
        clock: Clock,
        cotangents: Annotated[np.ndarray, "paths bounds size"],
    ) -> tuple[np.ndarray | None, ...]:
        """The gradients to the first state and to what is `given`, or None where not live."""
        paths, tiles, longest = len(cotangents), len(states), int(np.diff(bounds).max())
        flowing = self.tiled(cotangents, repeat_last=False)
        if flowing.shape != states.shape:
            raise ValueError(f"Cotangents {flowing.shape} do not fit the states {states.shape}.")
        sums = self._vectors(tiles * self._sum_size, zeros=True)
        steps = (bounds[-1] - bounds[0]) * self._of_noise
        to_noise = self._vectors(tiles * steps * self.noise_size)

        def scratch() -> dict[str, Any]:
            noises = aligned(longest * self.noise_size * self.lanes, np.float64)
            return {"scratch": self._vectors((longest + 2) * self.size), "noises": noises}

        self._share(
            *(loops.backward_library(self.vector), given, states, bounds, clock, scratch),
            reverse=self._reverse_library.addresses["reverse"],
            reverse_indices=self.reverse.indices,
            sum_size=self._sum_size,
            cotangents=flowing,
            sums=sums,
            noise_cotangents=to_noise,
        )
        by_path = self.untiled(sums.reshape(tiles, self._sum_size, self.lanes), paths)
        shared, to_own = np.split(by_path, [len(self._learned)], axis=1)
        to_values = np.zeros_like(given.values)
        to_values[self._learned] = shared.sum(0, np.float64)
        to_noise = self.untiled(to_noise.reshape(tiles, steps, self.noise_size, self.lanes), paths)
        found = self.untiled(flowing[:, 0], paths), to_values, to_own, to_noise
        return tuple(gradient if gradient.size else None for gradient in found)


_programs: OrderedDict[Any, Program] = OrderedDict()
_lock = ProcessLock()


def program_for(tape: Tape) -> Program:
    """The most recently used programs are kept."""
    key = tape.key
    with _lock:
        program = _programs.pop(key, None)
    program = program or Program(tape)
    with _lock:
        _programs[key] = program
        while len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program
