"""task=gpu: whether a GPU gives the CPU's numbers, and how long each takes."""

import importlib.util
import math
from typing import Any

import torch
from torch import Tensor

from ..._core import validate
from ..._core.errors import InputError, SPDEError
from ..._jobs.job import Job
from ..._results.solution import Solution
from ..._solver.solve import solve
from .. import console
from ..config import objects
from ..config.schema import Config, Section
from ..kinds import Kind, kinds

_TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
# Enough for a CUDA graph to be captured and replayed.
_STEPS, _GRADIENT_STEPS = 256, 16


class Options(Section):
    all_kinds: bool


def _difference(ours: Tensor, on_cpu: Tensor) -> float:
    """The largest, relative to the largest number."""
    share = ((ours.cpu() - on_cpu).abs().max() / (on_cpu.abs().max() + 1e-30)).item()
    return math.inf if math.isnan(share) else share


def _timings(config: Config) -> dict[str, float]:
    problem = objects.make_problem(config.problem)
    scheme = objects.chosen_scheme(config.scheme, problem)
    sizes = config.model_dump(include={"modes", "noise_modes", "steps", "paths"})
    console.say(f"{problem}\n")

    def second_run(**options: Any) -> Solution:
        options = sizes | config.solver_options | options
        solve(problem, scheme, **options)
        return solve(problem, scheme, **options)

    on_cpu, differences = second_run(device="cpu"), {}
    rows = [["cpu", f"{on_cpu.seconds:.3g}", "1", "–"]]
    for mode in (False, "auto", True):
        name, found = f"{config.device}, compile={mode}".lower(), second_run(compile=mode)
        differences[name] = _difference(found.coefficients, on_cpu.coefficients)
        speed = on_cpu.seconds / found.seconds
        rows.append([name, f"{found.seconds:.3g}", f"{speed:.3g}", f"{differences[name]:.1e}"])
    title = f"{scheme!r}: the second of two runs, less any time to compile"
    console.table(title, ["device", "seconds", "speed-up", "difference"], rows)
    return differences


def _compared(kind: Kind, config: Config) -> tuple[float, float, bool]:
    cpu: dict[str, Any] = {"device": "cpu", "dtype": config.dtype}
    gpu = cpu | {"device": config.device, "compile": config.compile}
    ours, theirs = (kind.solve(steps=_STEPS, **options) for options in (gpu, cpu))
    gradients = [kind.gradient(steps=_GRADIENT_STEPS, recompute=True, **o) for o in (gpu, cpu)]
    return _difference(ours.values(), theirs.values()), _difference(*gradients), ours.compiled


def _all_kinds(config: Config) -> dict[str, float]:
    listed, rows, differences = kinds(), [], {}
    if importlib.util.find_spec("skfem") is None:
        del listed["mesh"]
    for name, kind in listed.items():
        try:
            values, gradient, compiled = _compared(kind, config)
        except (RuntimeError, TypeError, SPDEError) as error:
            console.say(f"{name} failed with {type(error).__name__}: {error}")
            values, gradient, compiled = math.inf, math.inf, False
        differences[name] = max(values, gradient)
        how = "compiled or replayed" if compiled else "eager"
        rows.append([name, type(kind.scheme).__name__, f"{values:.1e}", f"{gradient:.1e}", how])
    columns = ["equation", "scheme", "values", "gradient", "steps"]
    console.table("Relative differences from the CPU", columns, rows)
    return differences


def check_device(name: str) -> torch.device:
    """Other tasks suggest the CPU where a GPU is missing, which is no way out here."""
    if not (count := torch.cuda.device_count()):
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
    if failed := [name for name, share in differences.items() if share > tolerance]:
        raise SPDEError(f"These differ from the CPU by over {tolerance:g}: {'; '.join(failed)}.")
    console.say(f"The GPU agrees with the CPU to {tolerance:g}.")
