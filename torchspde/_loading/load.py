"""Opening what was saved: a solution, a study, or an output folder of the command."""

import dataclasses
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import JsonDict, Size
from .._ensembles.moments import Summary
from .._ensembles.statistics import Statistics
from .._ensembles.streamed_moments import restored_curves
from .._filtering import result as assimilations
from .._multilevel import result as expectations
from .._results.solution import Solution
from .._results.solution_file import decoded
from .._storage.files import Arrays, read_arrays, reading, require_known_format
from .._storage.folder import FOLDER_FORMAT
from .._storage.tables import as_text, read_csv
from .._studies.results import WEAK_FILES, Measurement, Order, Study, WeakError
from .._studies.sweep import SWEEP_FILE, Sweep, read_sweep
from ..ml import Score
from .old_paths import solution_of_old_paths

Loaded = Solution | Study | Statistics | expectations.Expectation | list[Score] | Sweep
Record = TypeVar("Record", Measurement, Order, WeakError, Score)
_WHAT_OPENS = "ts.load opens what Solution.save, Study.save and the torchspde command write."
_HOW_TO_OPEN = {
    ".mat": "Open a dataset's .mat files with scipy.io.loadmat.",
    ".hdf5": "Open a dataset's .hdf5 files with h5py.File, or the_well's WellDataset.",
}
_PARSERS: dict[object, Callable[[str], Any]] = {
    str: str,
    int: int,
    float: float,
    bool: lambda text: {"true": True, "false": False}[text.lower()],
}


def _size(text: str) -> Size:
    """A count, or one for each axis from text such as "8x16"."""
    return tuple(map(int, text.split("x"))) if "x" in text else int(text)


def _records(kind: type[Record], rows: list[dict[str, str]]) -> list[Record]:
    """An instance of the dataclass `kind` for each row of a CSV file."""
    parsers = {field.name: _PARSERS.get(field.type, _size) for field in dataclasses.fields(kind)}
    return [kind(**{name: parse(row[name]) for name, parse in parsers.items()}) for row in rows]


def _archive(path: Path) -> tuple[JsonDict, Arrays]:
    """The header and the arrays of one of our .npz files. Any other file is refused."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not a file of results. {_WHAT_OPENS}")
        with zipfile.ZipFile(file) as archive:
            if "header.npy" not in archive.namelist():
                raise InputError(f"{path} was not written by torchspde. {_WHAT_OPENS}")
    return read_arrays(path)


def _settings(folder: Path) -> JsonDict:
    """What run.json says of the experiment, if there is one."""
    manifest = folder / "run.json"
    if not manifest.exists():
        return {}
    content = json.loads(manifest.read_text(encoding="utf-8"))
    require_known_format(manifest, content["format"], FOLDER_FORMAT)
    return content["identity"].get("settings", content["identity"])


def _reference_among(runs: list[str], results: list[Measurement]) -> str:
    """The name of a study's reference, from the `runs` of its run.json, which include it."""
    levels = {
        f"{r.label} N={as_text(r.modes)} K={as_text(r.noise_modes)} M={r.steps}": r.error
        for r in results
    }
    others = [run for run in runs if run not in levels]
    if others:
        return ", ".join(others)
    # A level without error may have been the reference itself.
    return "the exact solution" if runs and all(levels.values()) else "an unknown reference"


def _study(folder: Path) -> Study:
    settings = _settings(folder)
    rows = read_csv(folder / "orders.csv")
    results = _records(Measurement, read_csv(folder / "results.csv"))
    runs = settings.get("schemes or resolutions", [])
    # Older files have neither column.
    reference = rows[0].get("reference") or _reference_among(runs, results)
    norm = rows[0].get("norm") or settings.get("norm", "unknown")
    study = Study(results, _records(Order, rows), reference, norm)
    remarks: dict[str, Any] = {name: rows[0].get(name) for name in ("outside_theory", "timing")}
    study = dataclasses.replace(study, **remarks)
    if not (folder / WEAK_FILES[0]).exists():
        return study
    errors, orders = (read_csv(folder / name) for name in WEAK_FILES)
    return dataclasses.replace(
        study,
        functional=orders[0]["functional"],
        weak_errors=_records(WeakError, errors),
        weak_orders=_records(Order, orders),
    )


def _functionals(path: Path) -> dict[str, Summary]:
    if not path.exists():
        return {}
    tables: dict[str, list[list[float]]] = {}
    for row in read_csv(path):
        numbers = [float(row[column]) for column in Summary._fields]
        tables.setdefault(row["functional"], []).append(numbers)
    return {name: Summary(*np.array(table).T) for name, table in tables.items()}


def _solution(path: Path, header: JsonDict, arrays: Arrays) -> Solution:
    if "assimilation" in header:
        return assimilations.decoded(header, arrays, path)
    if "solution" in header:
        return decoded(Solution, header, arrays, path)
    return solution_of_old_paths(path, header, arrays, _settings(path.parent))


def _statistics(folder: Path) -> Statistics:
    header, arrays = _archive(folder / "statistics.npz")
    kept = {}
    solution = None
    path = folder / "paths.npz"
    if path.exists():
        paths_header, paths_arrays = _archive(path)
        kept = {name: paths_arrays[name] for name in ("values", "coefficients")}
        try:
            solution = _solution(path, paths_header, paths_arrays)
        except InputError as error:
            warn(f"The statistics come without their `solution`. {error}")
    return Statistics(
        header["paths"],
        {name: arrays[name] for name in ("t", "x", "y", "z", "lon", "lat") if name in arrays},
        Summary(*(arrays[name] for name in Summary._fields)),
        _functionals(folder / "functionals.csv"),
        header.get("caveats", {}),
        kept,
        tuple(header["fields"]),
        arrays.get("stop_times"),
        arrays.get("failed"),
        solution,
        arrays.get("cells"),
        restored_curves(header, arrays, folder / "statistics.npz"),
    )


def _scores(folder: Path) -> list[Score]:
    return _records(Score, read_csv(folder / "comparison.csv"))


_READERS: dict[str, Callable[[Path], Loaded]] = {
    "results.csv": _study,
    "orders.csv": _study,
    "statistics.npz": _statistics,
    "functionals.csv": _statistics,
    "comparison.csv": _scores,
    expectations.FILE: expectations.read,
    **dict.fromkeys(WEAK_FILES, _study),
    SWEEP_FILE: lambda folder: read_sweep(folder / SWEEP_FILE),
}


def _folder(folder: Path) -> Loaded:
    task = _settings(folder).get("task")
    for name, read in _READERS.items():
        if (folder / name).exists():
            return read(folder)
    files = sorted(file for file in folder.glob("data/*/[!.]*") if file.suffix in _HOW_TO_OPEN)
    if files:
        raise InputError(
            f"{folder} holds a dataset, as in {files[0]}. {_HOW_TO_OPEN[files[0].suffix]}"
        )
    if task is not None:
        raise InputError(
            f"{folder} holds a run of task={task} that has not finished. Start it again as before, "
            "and it goes on from its checkpoints."
        )
    inside = sorted([*folder.glob("[!.]*.npz"), *(f.parent for f in folder.glob("*/run.json"))])
    hint = f"Did you mean {inside[0]}?" if inside else _WHAT_OPENS
    raise InputError(f"{folder} holds no results of its own. {hint}")


def _file(path: Path) -> Loaded:
    if path.suffix != ".npz" and path.name in _READERS:
        return _READERS[path.name](path.parent)
    if path.suffix in _HOW_TO_OPEN:
        raise InputError(f"{path} is not for ts.load. {_HOW_TO_OPEN[path.suffix]}")
    header, arrays = _archive(path)
    if "solution" in header or arrays.keys() >= {"t", "x", "values", "coefficients"}:
        return _solution(path, header, arrays)
    if path.name == "statistics.npz" and "mean" in arrays:
        return _statistics(path.parent)
    raise InputError(
        f"{path} is a checkpoint, a cached reference or a model. numpy.load gives its arrays, and "
        "ts.load of the run's folder gives the results."
    )


def load(path: str | Path) -> Any:
    """Open saved results, from this release or an earlier one. Nothing in them is run.

    Args:
        path: a file of `Solution.save` or `Run.save`, or a study's or an output folder.

    Returns:
        A `Solution`, on the CPU, for a solution's file or a simulation's paths.npz. A `Study` for
        a study's folder. `Statistics` for a simulation's, with the kept paths as its `solution`.
        A list of `ts.ml.Score` for a training's, and an `Expectation` for an expectation's.
        A `Sweep` for the folder of `--multirun`.

    Raises:
        InputError: if `path` is missing, damaged, unfinished or something else. For a dataset,
            the message says what opens its files.
    """
    with reading(path) as source:
        return _folder(source) if source.is_dir() else _file(source)
