"""The program of a step whose vectors hold one number of several paths."""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ..._native.code import aligned
from ..._native.machine import Library
from ..._native.threads import ThreadedCall
from ..._noise import native
from ..loops import StepCode
from ..program import Arguments, Drawn, Given, Program, ReverseStep, StepInPyTorch
from ..tiling import Rows, Tiled, Tiling
from ..tracing import Tape
from . import adjoint
from .constants import Constants, Pool
from .interpreter import Interpreter
from .lowering import Lowered, Output
from .replay import replay


def _lanes_second(tiles: Tiled) -> np.ndarray:
    # `np.moveaxis` takes ten times as long, which a short stretch would feel.
    return tiles.transpose(0, -1, *range(1, tiles.ndim - 1))


class AcrossPaths(Tiling):
    """Each vector holds one number of as many paths as it has lanes."""

    def __init__(self, width: int, lanes: int) -> None:
        self.width = self.vectors = width
        self.lanes = self.paths_per_tile = lanes

    def tiled(self, rows: Rows, dtype: DTypeLike, repeat_last: bool = True) -> Tiled:
        tiles = self.tiles(len(rows))
        whole, rest = divmod(len(rows), self.lanes)
        result = aligned(tiles * self.lanes * math.prod(rows.shape[1:]), dtype)
        result = result.reshape(tiles, *rows.shape[1:], self.lanes)
        by_path = _lanes_second(result)
        by_path[:whole] = rows[: whole * self.lanes].reshape(by_path[:whole].shape)
        if rest:
            by_path[-1] = rows[-1] if repeat_last else 0
            by_path[-1, :rest] = rows[-rest:]
        return result

    def untiled(self, tiles: Tiled, paths: int) -> Rows:
        rows = len(tiles) * self.lanes
        return _lanes_second(tiles).reshape(rows, *tiles.shape[1:-1])[:paths]


class PathProgram(Program):
    """A step for tiles of paths. It draws the seed's noise as it goes."""

    def __init__(self, tape: Tape) -> None:
        super().__init__(tape)
        self._step = replay(tape)
        _, state, noise = tape.arguments
        lanes = self.vector.lanes
        self.state = AcrossPaths(state.shape[1], lanes)
        self.noise = AcrossPaths(noise.shape[1], lanes)
        self.own = AcrossPaths(tape.own_size, lanes)
        self._constants = Constants(self._step, tape.constant_sizes())
        self._layout = Pool(self._constants)
        self.forward = self._compiled("step", [Output("result", self._step.result)])
        self.cycles = self.forward.cycles + native.CYCLES * self.noise.width * lanes
        if tape.state_is_live:
            self.reverse = self._reverse(tape.noise_is_live, tape.own_is_live)

    def _compiled(self, name: str, outputs: list[Output]) -> StepCode:
        return Lowered(name, self._step.graph, outputs, self.vector, self._layout).compiled()

    def _reverse(self, of_noise: bool, of_own: bool) -> ReverseStep:
        graph = self._step.graph
        inputs = {node.source: node for node in graph.nodes if node.operation == "input"}
        learned = self._constants.learned
        summed = [*learned, inputs["own"]] if of_own else learned
        sources = {inputs["state"], *summed}
        if of_noise:
            sources.add(inputs["noise"])
        found = adjoint.cotangents(graph, self._step.result, sources)
        nothing = [np.zeros(0, np.int64)]
        sums = np.concatenate(nothing + [found[node] for node in summed])
        outputs = [Output("result", found[inputs["state"]]), Output("sums", sums, added=True)]
        if of_noise:
            outputs.append(Output("noise_cotangent", found[inputs["noise"]]))
        offsets = self._constants.offsets
        places = [offsets[node.source] + np.arange(node.size) for node in learned]
        return ReverseStep(
            self._compiled("reverse", outputs),
            AcrossPaths(len(sums), self.vector.lanes),
            np.concatenate(nothing + places),
            of_noise,
        )

    def constants_of(self, tape: Tape) -> Tensor:
        return self._constants.values(torch.cat(tape.values(tape.arguments[1].dtype)))

    def own_constants_of(self, tape: Tape) -> Annotated[Tensor, "paths own_size"] | None:
        return tape.own_values(tape.arguments[1].dtype)

    def in_pytorch(self) -> StepInPyTorch:
        return Interpreter(self._step.graph, self._step.result, self._constants.offsets)

    def _pool(self, values: np.ndarray) -> np.ndarray:
        if values.shape != (self._constants.size,):
            raise ValueError(f"Constants {values.shape} do not fit this program.")
        return self._layout.filled(values.astype(self.dtype, copy=False))

    def _noise_arguments(self, given: Given, start: int, stop: int) -> Arguments:
        noise = given.noise
        if not isinstance(noise, Drawn):
            return {"given": self.noise.tiled(noise, np.float64)}
        if given.kept is None:
            return self._drawing(noise)
        if not given.kept.noise:
            drawing = self._drawing(noise)
            trees = native.new_trees(drawing["finest"], drawing["count"], len(drawing["words"]))
            given.kept.noise = {**drawing, **trees, "kept": 1}
        return given.kept.noise

    def _drawing(self, noise: Drawn) -> Arguments:
        """The arguments with which the loops draw this noise, but for its trees."""
        words = noise.address.words(noise.paths).swapaxes(0, 1)
        return {
            **native.shared_arguments(noise.address),
            "count": self.noise.width * self.vector.lanes // native.LANES,
            "offset": noise.address.offset,
            "words": self.noise.tiled(words, np.int32),
            "draw": native.library().addresses["draw"],
        }

    def _threaded(
        self,
        library: Library,
        name: str,
        threads: int,
        work: int,
        scratch: Callable[[], Arguments],
        common: Arguments,
    ) -> ThreadedCall:
        def private() -> Arguments:
            arrays: Arguments = {"work": self._vectors(work), **scratch()}
            if common["draw"] and not common["kept"]:
                arrays |= native.new_trees(common["finest"], common["count"])
            return arrays

        return ThreadedCall(library, name, min(threads, common["tiles"]), private, common)
