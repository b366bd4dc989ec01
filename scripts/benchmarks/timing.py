"""Fair timing, and the report's rows."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

# The command's options reach the processes that it starts through these variables.
ROWS = "BENCHMARK_ROWS"
CLOCK = "BENCHMARK_CLOCK"


class Timing(NamedTuple):
    """`first` is the time of the first call, compiling included."""

    warm: float
    first: float
    result: Any


class Row(NamedTuple):
    work: str
    contender: str
    warm: str
    first: str = ""
    figure: str = ""


def chosen(cases: Iterable[T]) -> list[T]:
    """The cases whose names match the pattern of `--rows`."""
    return [case for case in cases if re.search(os.environ.get(ROWS, ""), str(case))]


def _clocked(work: Callable[[], Any]) -> tuple[float, Any]:
    if len(os.sched_getaffinity(0)) > 1:
        # Lets the last contender's threads stop spinning.
        time.sleep(0.05)
    clock = getattr(time, os.environ.get(CLOCK, "perf_counter"))
    start = clock()
    result = work()
    return clock() - start, result


def race(works: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, Timing]:
    """The best warm time of each. They take turns, so a busy spell slows them all alike."""
    firsts = {name: _clocked(work) for name, work in works.items()}
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            if sum(times[name]) < 5:
                times[name].append(_clocked(work)[0])
    return {
        name: Timing(min(times[name]), first, result) for name, (first, result) in firsts.items()
    }


def speedups(work: str, timings: Mapping[str, Timing]) -> list[Row]:
    """The first timing is ours, and each other is given as a multiple of it."""
    ours = next(iter(timings.values())).warm
    return [
        Row(
            "" if index else work,
            name,
            f"{timing.warm:.3g}",
            f"{timing.first:.2g}",
            f"{timing.warm / ours:.1f}×" if index else "",
        )
        for index, (name, timing) in enumerate(timings.items())
    ]


def require_agreement(samples: Mapping[str, np.ndarray]) -> None:
    """Means and variances of (paths, modes) samples must agree within five standard errors.

    Another 1% of the largest mean, or 3% of a variance, allows for the schemes' time errors.
    Only the first 16 modes count: with h·λ near 1, Euler's variance in the last ones is far off.
    """
    (first, ours), *others = ((name, np.asarray(x)[:, :16]) for name, x in samples.items())
    for name, theirs in others:
        for moment, slack in (("mean", 0.01), ("variance", 0.03)):
            a, b = (x if moment == "mean" else (x - x.mean(0)) ** 2 for x in (ours, theirs))
            error = np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))
            size = abs(a.mean(0)).max() if moment == "mean" else a.mean(0) + 1e-20
            if (abs(a.mean(0) - b.mean(0)) > 5 * error + slack * size).any():
                raise SystemExit(f"{name} and {first} disagree on the solution's {moment}.")


def in_new_process(module: str, function: str, *arguments: Any, cores: int = 2) -> Any:
    """The result of a function of this package, on at most so many of this process's cores."""
    # JAX has no setting for its threads, so the process itself is held to the cores.
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    names = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
    variables = os.environ | dict.fromkeys(names, str(len(allowed)))
    if len(allowed) == 1:
        variables["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    code = (
        f"import json, os; os.sched_setaffinity(0, {allowed}); "
        f"from benchmarks.{module} import {function} as f; print(json.dumps(f(*{arguments!r})))"
    )
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, stdout=subprocess.PIPE, env=variables, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_megabytes() -> float:
    """This process's peak resident memory. `getrusage` would start from the parent's."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def reset_peak() -> None:
    with open("/proc/self/clear_refs", "w") as refs:
        refs.write("5")
