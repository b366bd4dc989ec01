"""From a tape to its program, in the layout that suits the run. Programs are kept for reuse."""

import time
from collections import OrderedDict
from collections.abc import Hashable, Sequence

from .._core.compile_time import compile_stats
from .._core.threads import ProcessLock
from .._native.functions import MissingFunction
from .expression import Untraceable
from .fields.program import FieldProgram
from .fields.replay import FieldSizes
from .paths.program import PathProgram
from .program import Program
from .tracing import Tape

# The sizes of the fields whose lines are to fill the lanes, or None if paths are to.
Lanes = FieldSizes | None
_MOST_PROGRAMS = 64
# A step that a layout cannot take is remembered by the reason.
_programs: OrderedDict[Hashable, Program | str] = OrderedDict()
_lock = ProcessLock()


def _compiled(tape: Tape, lanes: Lanes) -> Program | str:
    started = time.perf_counter()
    before = compile_stats.seconds
    try:
        return PathProgram(tape) if lanes is None else FieldProgram(tape, lanes)
    except (Untraceable, MissingFunction) as obstacle:
        return str(obstacle)
    finally:
        compile_stats.seconds = before + time.perf_counter() - started


def program_for(tape: Tape, choices: Sequence[Lanes]) -> Program:
    """The program in the first of these layouts that can take the step."""
    for lanes in choices:
        key = (tape.key, lanes)
        with _lock:
            program = _programs.pop(key, None)
        program = program or _compiled(tape, lanes)
        with _lock:
            _programs[key] = program
            while len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        if isinstance(program, Program):
            return program
    raise Untraceable(program)
