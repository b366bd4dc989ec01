"""One job of the Hydra app: check the config, join the other ranks, and run the task."""

import datetime
import importlib
import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from .._core import validate
from .._core.errors import Interrupted, SPDEError
from .._jobs.job import Job
from .._jobs.ranks import Ranks
from .._studies.design import steps_for
from . import console, outputs, sweeps
from .config import groups, interpolation, objects
from .config.default_scheme import settled_noise_modes, settled_scheme, warn_of_slight_loss
from .config.schema import Config
from .outcomes import Outcome

_RANK_TIMEOUT = datetime.timedelta(minutes=10)


def _rank_submitit_tasks() -> None:
    """Give the tasks of one submitit job the variables that torchrun would."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN or "submitit" not in hydra.launcher._target_:
        return
    from submitit.helpers import TorchDistributedEnvironment

    tasks = TorchDistributedEnvironment()
    if tasks.world_size > 1:
        if tasks.local_world_size == tasks.world_size:
            tasks.master_addr = "127.0.0.1"
        tasks.export(set_cuda_visible_devices=False, overwrite=True)


def _join_ranks(config: Config) -> bool:
    """Join the ranks of torchrun or submitit, with one GPU each. False if there are no others."""
    _rank_submitit_tasks()
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        return False
    if config.device.startswith("cuda"):
        config.device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
        torch.cuda.set_device(validate.device(config.device))
    if not dist.is_initialized():
        dist.init_process_group("gloo", timeout=_RANK_TIMEOUT)
    return True


def _folder(config: Config) -> Path:
    """The output folder. In a sweep, each job has one that is named after its overrides."""
    if HydraConfig.get().mode != RunMode.MULTIRUN:
        return Path(config.output_dir)
    return Path(config.output_dir) / sweeps.job_name()


def _settle_shorthands(config: Config, task: str) -> None:
    """Write out what the user's config leaves to be worked out, so that the stored one has it."""
    if task == "convergence" and objects.only_options(config.scheme):
        problem = objects.make_problem(config.problem)
        listed = config.task.get("schemes")
        config.task["schemes"] = objects.study_schemes(listed, config.scheme, problem)
        config.scheme = None
    # A run with a start has less time to go than the problem's, and counts its own steps.
    if config.dt is not None and not config.task.get("start"):
        span = objects.make_problem(config.problem).t_final
        config.steps = steps_for(config.steps, config.dt, span)
        config.dt = None


def _run(composed: DictConfig) -> list[Outcome] | None:
    """Run the task. Rank 0 gets its main results, if it has any."""
    config = Config.read(interpolation.resolve(composed))
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    name = groups.option("task", config.task.get("name"))
    _settle_shorthands(config, name)
    content = {key: value for key, value in config.task.items() if key != "name"}
    task = importlib.import_module(f"{__package__}.tasks.{name}")
    options = task.Options.read(content, "task")
    check_device = getattr(task, "check_device", validate.device)
    check_device(config.device)
    distributed = _join_ranks(config)
    # Each rank reads the clock for itself, so rank 0's folder name is the one that counts.
    config.output_dir = Ranks(distributed).exchange(outputs.expanded(str(_folder(config))))[0]
    cache = config.cache_dir and outputs.expanded(config.cache_dir)
    job = Job(config.output_dir, cache, distributed, config.checkpoint_seconds)
    config.noise_modes = job.ranks.on_writer(lambda: settled_noise_modes(config, name))
    config.scheme = job.ranks.on_writer(lambda: settled_scheme(config, name))
    with console.short_warnings():
        job.ranks.on_writer(lambda: warn_of_slight_loss(config, name))
        return task.run(config, options, job)


def launch(composed: DictConfig, verbose: bool = False, sweep_folder: Path | None = None) -> None:
    """Run one job. Unless `verbose`, an error of ours ends the process with its message."""
    # A launcher may run this in a process of its own, which did not come through `main`.
    console.spell_out_missing_characters()
    try:
        if sweep_folder is None:
            _run(composed)
        else:
            sweeps.run_job(sweep_folder, lambda: _run(composed))
    except Interrupted as stop:
        # A sweep would take an ordinary exception for one failed job, and start the next.
        print(stop, file=sys.stderr)
        raise SystemExit(128 + stop.signal) from None
    except SPDEError as error:
        if verbose or HydraConfig.get().mode == RunMode.MULTIRUN:
            raise
        sys.exit(f"error: {error}")
