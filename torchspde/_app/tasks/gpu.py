"""task=gpu: whether a GPU gives the CPU's numbers, and how long each takes."""

import importlib.util
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import validate
from ..._core.errors import InputError, SPDEError
from ..._core.types import JsonDict
from ..._jobs.job import Job
from ..._results.solution import Solution
from ..._solver.solve import solve
from .. import console
from ..config import objects
from ..config.schema import Config, Section
from ..kinds import SmallEquation, kinds

_TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
# Enough for a CUDA graph to be captured and replayed.
_STEPS = 256
_GRADIENT_STEPS = 16


class Options(Section):
    """The keys of task=gpu. Their defaults are in conf/task/gpu.yaml."""

    all_kinds: bool


def _difference(ours: Tensor, on_cpu: Tensor) -> float:
    """The largest difference, relative to the largest number."""
    share = ((ours.cpu() - on_cpu).abs().max() / (on_cpu.abs().max() + 1e-30)).item()
    return math.inf if math.isnan(share) else share


def _timings(config: Config) -> dict[str, float]:
    """Time the configured problem in each way, and return each one's difference from the CPU."""
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    sizes = config.model_dump(include={"modes", "noise_modes", "steps", "paths"})
    console.say(f"{problem}\n")

    def second_run(**options: object) -> Solution:
        arguments: JsonDict = sizes | config.solver_options | options
        solve(problem, scheme, **arguments)
        return solve(problem, scheme, **arguments)

    on_cpu = second_run(device="cpu")
    differences = {}
    rows = [["cpu", f"{on_cpu.seconds:.3g}", "1", "–"]]
    for mode in (False, "auto", True):
        name = f"{config.device}, compile={mode}".lower()
        found = second_run(compile=mode)
        differences[name] = _difference(found.coefficients, on_cpu.coefficients)
        speed = on_cpu.seconds / found.seconds
        rows.append([name, f"{found.seconds:.3g}", f"{speed:.3g}", f"{differences[name]:.1e}"])
    title = f"{scheme!r}: the second of two runs, less any time to compile"
    console.table(title, ["device", "seconds", "speed-up", "difference"], rows)
    return differences


class _Comparison(NamedTuple):
    """The relative differences between the GPU and the CPU, and whether the GPU compiled."""

    values: float
    gradient: float
    compiled: bool


def _compared(kind: SmallEquation, config: Config) -> _Comparison:
    cpu: JsonDict = {"device": "cpu", "dtype": config.dtype}
    gpu: JsonDict = {"device": config.device, "dtype": config.dtype, "compile": config.compile}
    on_gpu = kind.solve(steps=_STEPS, **gpu)
    on_cpu = kind.solve(steps=_STEPS, **cpu)
    gradient_on_gpu = kind.gradient(steps=_GRADIENT_STEPS, recompute=True, **gpu)
    gradient_on_cpu = kind.gradient(steps=_GRADIENT_STEPS, recompute=True, **cpu)
    return _Comparison(
        _difference(on_gpu.values(), on_cpu.values()),
        _difference(gradient_on_gpu, gradient_on_cpu),
        on_gpu.compiled,
    )


def _all_kinds(config: Config) -> dict[str, float]:
    """Compare an equation of each kind, and return each one's difference from the CPU."""
    listed = kinds()
    if importlib.util.find_spec("skfem") is None:
        del listed["mesh"]
    rows = []
    differences = {}
    for name, kind in listed.items():
        try:
            found = _compared(kind, config)
        except (RuntimeError, TypeError, SPDEError) as error:
            console.say(f"{name} failed with {type(error).__name__}: {error}")
            found = _Comparison(math.inf, math.inf, compiled=False)
        differences[name] = max(found.values, found.gradient)
        scheme = type(kind.scheme).__name__
        how = "compiled or replayed" if found.compiled else "eager"
        rows.append([name, scheme, f"{found.values:.1e}", f"{found.gradient:.1e}", how])
    columns = ["equation", "scheme", "values", "gradient", "steps"]
    console.table("Relative differences from the CPU", columns, rows)
    return differences


def check_device(name: str) -> torch.device:
    """The GPU that `name` names. Unlike the usual message, these do not suggest the CPU."""
    count = torch.cuda.device_count()
    if not count:
        raise InputError(
            f"task=gpu compares a GPU with the CPU, but PyTorch {torch.__version__} sees no GPU. "
            "Run it on a machine that has one, with a CUDA build of PyTorch."
        )
    numbered = [f"cuda:{index}" for index in range(count)]
    if name not in ("cuda", *numbered):
        raise InputError(f"device={name} is no GPU to compare: give {' or '.join(numbered)}.")
    return validate.device(name)


def run(config: Config, options: Options, job: Job) -> None:
    device = check_device(config.device)
    console.say(
        f"{torch.cuda.get_device_name(device)} against {torch.get_num_threads()} CPU thread(s), "
        f"in {config.dtype}, with PyTorch {torch.__version__}\n"
    )
    if config.dry_run:
        return
    differences = _timings(config) | (_all_kinds(config) if options.all_kinds else {})
    tolerance = _TOLERANCES[config.dtype]
    failed = [name for name, share in differences.items() if share > tolerance]
    if failed:
        raise SPDEError(f"These differ from the CPU by over {tolerance:g}: {'; '.join(failed)}.")
    console.say(f"The GPU agrees with the CPU to {tolerance:g}.")
