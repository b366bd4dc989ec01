"""Fair timing, and the report's rows."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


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


def _clocked(work: Callable[[], Any]) -> tuple[float, Any]:
    # Lets the last contender's threads stop spinning.
    time.sleep(0.05)
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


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


def in_new_process(module: str, function: str, *arguments: Any) -> Any:
    code = (
        f"import json; from benchmarks.{module} import {function} as f; "
        f"print(json.dumps(f(*{arguments!r})))"
    )
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_megabytes() -> float:
    """This process's peak resident memory. `getrusage` would start from the parent's."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def reset_peak() -> None:
    with open("/proc/self/clear_refs", "w") as refs:
        refs.write("5")
