import copy
import csv
import functools
import importlib.metadata
import io
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf, grammar_parser
from omegaconf.base import Metadata

import torchspde as ts
from torchspde._app.main import main

MILSTEIN_TYPES = [ts.CDFM(), ts.DFMM(), ts.Milstein(), ts.RKS()]
EULERS = [ts.ExponentialEuler(), ts.LinearImplicitEuler()]
SCHEMES = MILSTEIN_TYPES + EULERS
PAPER_PROBLEMS = [
    "heat_exact",
    "linear_operator",
    "mixed_bases",
    "nonlinear_operator",
    "reaction_diffusion",
]


def equation(**changes):
    parts = {
        "basis": ts.Dirichlet(),
        "linear": ts.Laplacian(0.01),
        "drift": ts.PointwiseDrift(lambda t, x, u: 1 - u),
        "diffusion": ts.PointwiseDiffusion(lambda t, x, u: (1 - u) / (1 + u**2)),
        "noise": ts.QWiener(lambda j: j**-2.0),
    }
    return ts.SPDE(**parts | changes)


def final(problem, scheme=None, **options):
    options = {"modes": 6, "steps": 8, "paths": 3, "compile": False} | options
    return ts.solve(problem, scheme or ts.CDFM(), **options).coefficients[:, -1]


def audit_nothing(patch):
    """A study's reruns to judge its reference take longer than a small study does."""
    patch.setattr("torchspde._studies.audit.Audit.check", lambda *arguments: None)


def _ticks_without_artists(axis):
    """Place and word the ticks, but make no lines and texts of them."""
    axis.get_major_formatter().format_ticks(axis.get_majorticklocs())
    axis.get_minor_formatter().format_ticks(axis.get_minorticklocs())
    return []


def _draw_figures_roughly(patch):
    """Render each figure once and small, with no ticks and no search for the best layout."""
    blank = np.zeros((3, 1, 1), np.uint8)
    patch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda figure: None)
    patch.setattr("torch.utils.tensorboard.writer.figure_to_image", lambda *arguments: blank)
    patch.setattr("matplotlib.axes.Axes._update_title_position", lambda *arguments: None)
    patch.setattr("matplotlib.axis.Axis._update_ticks", _ticks_without_artists)
    for axis in ("XAxis", "YAxis"):
        patch.setattr(f"matplotlib.axis.{axis}._update_label_position", lambda *arguments: None)
    patch.setattr("torchspde._app.outputs._DOTS_PER_INCH", 30)
    patch.setattr("torchspde._display.films._DOTS_PER_INCH", 30)


_load = OmegaConf.load


@functools.cache
def _pickled_config(text):
    return pickle.dumps(_load(io.StringIO(text)))


def _load_once(file):
    """Hydra reads the same dozen files for each command, and a copy is faster than parsing."""
    name = str(getattr(file, "name", ""))
    if isinstance(file, io.IOBase) and "conf" in Path(name).parts:
        return pickle.loads(_pickled_config(file.read()))
    return _load(file)


_version_once = functools.cache(importlib.metadata.version)
_parse_once = functools.cache(grammar_parser.parse)


def _copy_of_metadata(metadata, memo):
    """A deep copy, made sooner. Hydra makes thousands, and only two of the fields are mutable."""
    copied = object.__new__(type(metadata))
    vars(copied).update(vars(metadata))
    copied.flags = dict(metadata.flags)
    cache = metadata.resolver_cache
    copied.resolver_cache = copy.deepcopy(cache, memo) if cache else cache.copy()
    return copied


_merge = ConfigLoaderImpl._compose_config_from_defaults_list
_merged = {}


def _merge_once(loader, defaults, repo):
    """Most commands merge the same few of Hydra's files and ours, before their own overrides."""
    found = [repo.load_config(default.config_path) for default in defaults]
    if not all(each and each.provider in ("hydra", "main") for each in found):
        return _merge(loader, defaults, repo)
    key = tuple((default.config_path, default.package) for default in defaults)
    if key not in _merged:
        _merged[key] = pickle.dumps(_merge(loader, defaults, repo))
    return pickle.loads(_merged[key])


_interpolation_map = defaults_list._create_interpolation_map


def _interpolation_map_if_needed(overrides, defaults, *more):
    if any(default.is_interpolation() for default in defaults):
        return _interpolation_map(overrides, defaults, *more)
    return None


def command(*arguments, polished=False):
    """Run `torchspde` in this process. A traceback fails the test; an exit raises SystemExit.

    Every figure is rendered and saved, but only `polished` ones look as a user's do.
    """
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["torchspde", *map(str, arguments)])
        patch.setenv("HYDRA_FULL_ERROR", "0")
        patch.setattr(OmegaConf, "load", staticmethod(_load_once))
        patch.setattr("importlib.metadata.version", _version_once)
        patch.setattr("omegaconf.base.parse", _parse_once)
        patch.setattr(Metadata, "__deepcopy__", _copy_of_metadata, raising=False)
        patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", _merge_once)
        patch.setattr(defaults_list, "_create_interpolation_map", _interpolation_map_if_needed)
        if not any("hydra" in argument for argument in sys.argv):
            # Hydra would compose the whole config a second time, only to find hydra.mode unset.
            patch.setattr(Hydra, "get_mode", lambda *arguments, **options: None)
        if not polished:
            _draw_figures_roughly(patch)
        try:
            main()
        finally:
            signal.signal(signal.SIGTERM, handler)
            GlobalHydra.instance().clear()


def refusal(*arguments):
    with pytest.raises(SystemExit) as stop:
        command(*arguments)
    message = stop.value.code
    assert message.startswith("error: ") and len(message) < 600
    return message


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def errors(folder):
    return [float(row["error"]) for row in rows(folder / "results.csv")]
