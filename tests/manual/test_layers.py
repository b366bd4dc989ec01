"""Imports run one way, those inside functions and under TYPE_CHECKING included."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchspde

# Each imports only those before it.
LAYERS = [
    *("_core", "_native", "_bases", "spectra", "_noise", "_operators", "_formulas", "_schemes"),
    *("_fused", "_storage", "_display", "_results", "_runs", "_checks", "_engines", "_solver"),
    *("_filtering", "problems", "theory", "_jobs", "_accuracy", "_ensembles", "_studies"),
    *("_multilevel", "ml", "_loading", "__init__", "_app", "__main__"),
]
ROOT = Path(torchspde.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


PATHS = {module_name(path): path for path in ROOT.rglob("*.py")}


def imported_by(module):
    """Our modules that it names in an import statement."""
    package = module if PATHS[module].stem == "__init__" else module.rpartition(".")[0]
    found = set()
    for node in ast.walk(ast.parse(PATHS[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                found.add(submodule if submodule in PATHS else source)
    return found & PATHS.keys()


@pytest.fixture(scope="module")
def imports():
    return {module: imported_by(module) for module in PATHS}


def layer(module):
    return LAYERS.index(f"{module}.__init__".split(".")[1])


def test_packages_import_only_those_before_them(imports):
    upward = [
        f"{module} imports {other}"
        for module, others in imports.items()
        for other in others
        if layer(other) > layer(module)
    ]
    assert sorted(upward) == []


def test_no_module_is_in_an_import_circle(imports):
    # Its error lists a circle.
    graphlib.TopologicalSorter(imports).prepare()
