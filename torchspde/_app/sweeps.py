"""A sweep's table and figure.

Jobs may run on other machines, and a sweep may be resumed or extended. So each job leaves its rows
of the table in its own folder, and the command ends by joining those of all the folders.
"""

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from .._core.errors import Interrupted, SPDEError
from .._core.phrases import first_line
from .._studies.sweep import (
    DONE,
    SWEEP_FILE,
    KeyValue,
    Sweep,
    SweepRow,
    key_value,
    read_sweep,
    write_sweep,
)
from . import console, outputs
from .config.arguments import is_added
from .outcomes import Outcome

_JOB_FILE = "sweep_rows.csv"
_FIGURE_FILE = "sweep.png"
# These never change a result, so a sweep's folders stay the same when they do.
_NOT_IN_NAMES = ("output_dir", "device", "compile", "cache_dir", "checkpoint_seconds", "dry_run")


def _own_overrides() -> list[str]:
    """The running job's overrides that come from the user and can change a result."""
    return [
        override
        for override in HydraConfig.get().overrides.task
        if not is_added(override) and override.split("=")[0] not in _NOT_IN_NAMES
    ]


def job_name() -> str:
    """The name of the running job's folder, which is made of its overrides."""
    name = ",".join(sorted(_own_overrides())) or "run"
    safe = re.sub(r"[^\w=,.+-]", "_", name)[:120]
    if safe != name:
        safe += "-" + hashlib.sha256(name.encode()).hexdigest()[:6]
    return safe


def _job_settings() -> dict[str, KeyValue]:
    """The values that the command line gives the running job, by their keys."""
    settings: dict[str, KeyValue] = {}
    for override in OverridesParser.create().parse_overrides(_own_overrides()):
        value = override.value()
        text = value if isinstance(value, str) else override.get_value_element_as_str()
        settings[override.key_or_group] = key_value(text)
    return settings


def _leave_rows(folder: Path, status: str, outcomes: Sequence[Outcome] = ()) -> None:
    """Write the running job's rows into its folder within the sweep's."""
    if not console.is_first_rank():
        return
    row = SweepRow(_job_settings(), {}, status, job_name())
    rows = [row._replace(results=outcome.results) for outcome in outcomes]
    if len(outcomes) > 1:
        rows = [
            each._replace(settings=row.settings | {"scheme": repr(outcome.scheme)})
            for each, outcome in zip(rows, outcomes, strict=True)
        ]
    write_sweep(folder / row.folder / _JOB_FILE, Sweep(rows or [row]))


def run_job(folder: Path, job: Callable[[], Sequence[Outcome] | None]) -> None:
    """Run a job of the sweep in `folder`, and leave word of how it went, even if it is killed."""
    _leave_rows(folder, "unfinished")
    try:
        outcomes = job()
    except Exception as error:
        if not isinstance(error, Interrupted):
            _leave_rows(folder, f"failed: {first_line(error)}")
        raise
    _leave_rows(folder, DONE, outcomes or ())


def _job_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"*/{_JOB_FILE}"))


def _forget_jobs_without_results(folder: Path) -> None:
    """An earlier command's failure, such as a mistyped value, should not stay in the table."""
    for path in _job_files(folder):
        try:
            is_done = read_sweep(path).rows[0].status == DONE
        except (ValueError, KeyError, IndexError):
            is_done = False
        if not is_done:
            path.unlink()
            with contextlib.suppress(OSError):
                path.parent.rmdir()


def _report(folder: Path) -> None:
    """Print the table of all the folder's jobs, and save it with its figure."""
    files = _job_files(folder)
    if not files:
        return
    sweep = read_sweep(*files)
    write_sweep(folder / SWEEP_FILE, sweep)
    title, rows, columns = sweep._table()
    console.say("")
    console.wide_table(title, columns, rows, repeated=len(sweep.keys))
    for row in sweep.rows:
        if row.status != DONE:
            console.say(f"The job {sweep._describe(row, sweep.keys) or row.folder}: {row.status}")
    console.say(f"The table is in {folder / SWEEP_FILE}")
    (folder / _FIGURE_FILE).unlink(missing_ok=True)
    if any(row.results for row in sweep.rows):
        outputs.save_figure(folder / _FIGURE_FILE, sweep.figure())
        console.say(f"Its figure is {folder / _FIGURE_FILE}")
    if any(folder.glob("*/tensorboard")):
        console.say(f"To compare the jobs: tensorboard --logdir {folder}")


@dataclasses.dataclass
class SweepPlace:
    """The folder of the command's sweep. It stays None for a single run and for a dry one."""

    folder: Path | None = None


_place: ContextVar[SweepPlace] = ContextVar("place")


class SweepStart(Callback):
    """Hydra's callback that tells the command where its sweep goes. conf/config.yaml names it."""

    def on_multirun_start(self, config: DictConfig, **kwargs: object) -> None:
        if config.dry_run is not True:
            folder = Path(outputs.expanded(str(config.hydra.sweep.dir)))
            _place.get().folder = folder
            if console.is_first_rank():
                _forget_jobs_without_results(folder)


@contextlib.contextmanager
def ending_with_table() -> Iterator[SweepPlace]:
    """If the block runs a sweep, report on it at the end. Hydra has no callback for a failure."""
    place = SweepPlace()
    _place.set(place)

    def report() -> None:
        if place.folder is not None and console.is_first_rank():
            _report(place.folder)

    try:
        yield place
    except Exception:
        # The job's own error matters more than one in the table.
        with contextlib.suppress(SPDEError):
            report()
        raise
    report()
