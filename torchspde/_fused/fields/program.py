"""The program of a step whose vectors hold numbers of one path."""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..._core.types import Shape
from ..._native import team
from ..._native.machine import Library
from ..._native.threads import ThreadedCall
from ..._noise import native
from ..program import Arguments, Drawn, Given, Program, ReverseStep, StepInPyTorch
from ..tracing import Tape
from . import adjoint, lowering
from .graph import Block, InputPart
from .interpreter import FieldInterpreter
from .layout import TileLayout, WithinPath
from .lowering import Sources
from .pool import FieldPool
from .replay import FieldSizes, replay
from .schedule import Destination, Schedule

# A shorter loop is over before its halves have passed between two cores.
_LEAST_SHARED_CYCLES = 12_000
# Threads do not each take a path of their own if that needs more vectors than this.
_MOST_VECTORS_EACH = 2**19


class FieldProgram(Program):
    """A step for one path at a time. Threads take a path each, or work on one together.

    The seed's noise for all steps of a call is drawn first.
    """

    def __init__(self, tape: Tape, sizes: FieldSizes) -> None:
        super().__init__(tape)
        self._step = step = replay(tape, sizes)
        lanes = self.vector.lanes
        self.state = state = WithinPath(step.state, lanes)
        self.noise = noise = WithinPath(step.noise, lanes)
        inputs = {"state": state, "cotangent": state, "noise": noise}
        self._sources = Sources(inputs, FieldPool(lanes), FieldPool(lanes))
        self._words: dict[tuple[int, Shape], np.ndarray] = {}

        blocks = step.graph.needed_for(step.result)
        names = {block.source.name for block in blocks if block.operation == "input"}
        self.stored_noise = noise.width if "noise" in names else 0
        schedule = Schedule(step.graph, step.result, lanes)
        for block, start in zip(step.result, state.starts, strict=False):
            schedule.write(block, 0, Destination("result", start))
        forward = lowering.lowered("step", schedule.sweeps(), self._sources, self.vector)
        self.forward = forward.code
        self._private = forward.private
        self._is_shareable = forward.cycles_per_loop >= _LEAST_SHARED_CYCLES
        self.cycles = forward.code.cycles + native.CYCLES * self.stored_noise
        if tape.state_is_live:
            constants = [block for block in blocks if block.operation == "constant"]
            learned = [block for block in constants if block.source.is_learned]
            self.reverse = self._reverse(learned, tape.noise_is_live)
        self.own = WithinPath([(self._sources.own.size,)], lanes)

    def _inputs(self, name: str) -> list[Block]:
        layouts = self._sources.inputs[name].layouts
        return [
            self._step.graph.add("input", layout.shape, source=InputPart(name, number))
            for number, layout in enumerate(layouts)
        ]

    def _reverse(self, learned: list[Block], of_noise: bool) -> ReverseStep:
        graph = self._step.graph
        lanes = self.vector.lanes
        outputs = (
            {"result": "state", "noise_cotangent": "noise"} if of_noise else {"result": "state"}
        )
        inputs = [block for name in outputs.values() for block in self._inputs(name)]
        found = adjoint.cotangents(graph, self._step.result, [*inputs, *learned])
        schedule = Schedule(graph, list(found.values()), lanes)
        for output, name in outputs.items():
            starts = self._sources.inputs[name].starts
            for block, start in zip(self._inputs(name), starts, strict=False):
                schedule.write(found[block], 0, Destination(output, start))

        # The sums have the shared constants one after the other, and then the path's whole pool.
        places = np.zeros(0, np.int64)
        for block in sorted(learned, key=lambda block: block.source.number is None):
            layout = TileLayout(block.shape, schedule.axis_of(found[block]), lanes)
            start = self._sources.pool_of(block.source).start(block.source, layout)
            first = len(places)
            if block.source.number is None:
                first += start
            else:
                places = np.r_[places, start + np.arange(layout.vectors * lanes)]
            schedule.write(found[block], layout.axis, Destination("sums", first // lanes, True))
        reverse = lowering.lowered("reverse", schedule.sweeps(), self._sources, self.vector)
        self._private = max(self._private, reverse.private)
        has_own = any(block.source.number is None for block in learned)
        width = len(places) + (self._sources.own.size if has_own else 0)
        return ReverseStep(reverse.code, WithinPath([(width,)], lanes), places, of_noise)

    def constants_of(self, tape: Tape) -> Tensor:
        values = tape.values(tape.arguments[1].dtype)
        pool = torch.zeros(self._sources.shared.size, dtype=tape.arguments[1].dtype, device="cpu")
        return self._sources.shared.fill(pool, values.__getitem__)  # type: ignore[arg-type]

    def own_constants_of(self, tape: Tape) -> Annotated[Tensor, "paths own_size"] | None:
        rows = tape.own_values(tape.arguments[1].dtype)
        if rows is None or not self.own.width:
            return None
        return self._sources.own.fill(rows.new_zeros(len(rows), self.own.width), lambda _: rows)

    def in_pytorch(self) -> StepInPyTorch:
        return FieldInterpreter(self._step, self._sources)

    def _pool(self, values: np.ndarray) -> np.ndarray:
        if values.shape != (self._sources.shared.size,):
            raise ValueError(f"Constants {values.shape} do not fit this program.")
        return values

    def _counter_words(self, noise: Drawn) -> Annotated[np.ndarray, "paths tiles 3 width"]:
        """Those of each path's streams, in the order in which the code reads the noise."""
        address = noise.address
        key = (address.fields, address.modes)
        if key not in self._words:
            of_modes = self.noise.tiled(address.words(np.zeros(1, np.int64)), np.int32)
            self._words[key] = native.in_tiles(of_modes.reshape(3, -1))
        words = np.repeat(self._words[key][None], len(noise.paths), axis=0)
        # Path 0 leaves only the top bit, which marks the streams of further integrals.
        words[:, :, 0] |= noise.paths.astype(np.uint32).view(np.int32)[:, None, None]
        return words

    def _noise_arguments(self, given: Given, start: int, stop: int) -> Arguments:
        noise = given.noise
        if not self.stored_noise:
            # The loops only ask that it is not null.
            return {"given": np.zeros(1), "noise_size": 0}
        if not isinstance(noise, Drawn):
            return {"given": self.noise.tiled(noise, np.float64)}
        kept = {} if given.kept is None else given.kept.noise
        if not kept:
            words = self._counter_words(noise)
            streams = self.noise.vectors * self.vector.lanes
            keeps_trees = given.kept is not None
            kept["source"] = native.NativeSource(noise.address, words, streams, keeps_trees)
        return {"given": kept["source"].by_group(start, stop)}

    def _threaded(
        self,
        library: Library,
        name: str,
        threads: int,
        work: int,
        scratch: Callable[[], Arguments],
        common: Arguments,
    ) -> ThreadedCall:
        threads = max(1, min(threads, torch.get_num_threads()))
        paths = common["tiles"]
        # With a path each, some threads would stand idle for more than a tenth of the time.
        is_uneven = math.ceil(paths / threads) * threads > 1.1 * paths
        is_team = threads > 1 and self._is_shareable and (is_uneven or work > _MOST_VECTORS_EACH)
        shares = threads if is_team else 1
        board = team.new_board(shares)

        def private() -> Arguments:
            memory = self._vectors(work + shares * self._private, zeros=True)
            head = memory.view(np.int64)
            head[lowering.BOARD] = board.ctypes.data
            head[lowering.PRIVATE] = memory[work * self.vector.lanes :].ctypes.data
            head[lowering.PRIVATE_SIZE] = self._private
            return {"work": memory, "board": board, **scratch()}

        if is_team:
            return ThreadedCall(library, name, threads, private, common, board)
        return ThreadedCall(library, name, min(threads, paths), private, common)
