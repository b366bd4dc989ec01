"""Which code is an installed library's, and which of that reads what no hash can see."""

import functools
import importlib.metadata
import re
import site
import sys
import sysconfig
from pathlib import Path

# Runs outlive upgrades of these. A change in their results shows in the first steps.
_UNVERSIONED = {"torchspde", "torch", "numpy"}
_OUTSIDE_MODULES = re.compile(
    r"_?(os|posix|nt|sys|time|io|random|secrets|uuid|subprocess|socket|importlib|pickle|shelve"
    r"|sqlite3|glob|urllib|http|requests|mmap|ctypes|h5py|netCDF4)(\..*)?"
)
_OUTSIDE_NAMES = re.compile(
    r"open\w*|input|eval|exec|globals|__import__|now|today|get_default_\w+|memmap"
)
READERS = re.compile(r"load(txt|mat|_\w+)?|read_\w+|imread|genfromtxt|from_?file")
_RANDOM = re.compile(
    r"rand(n|int|perm|om)?(_like)?|normal|bernoulli|poisson|multinomial|\w*[dD]ropout\w*"
    r"|Generator|RandomState|Random|default_rng"
)
# What these belong to is known only when the code runs.
READING_METHODS = {"read_text", "read_bytes", "open"}
RANDOM_METHODS = {"normal_", "uniform_", "bernoulli_", "exponential_", "random_", "rsample", "rvs"}


@functools.cache
def _library_folders() -> list[Path]:
    own = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return [Path(p).resolve() for p in (*own, *site.getsitepackages(), site.getusersitepackages())]


@functools.cache
def _distributions() -> dict[str, list[str]]:
    return dict(importlib.metadata.packages_distributions())


@functools.cache
def _installed(package: str, file: str) -> str | None:
    """The name and version of the package that has this file, or None if it may be edited."""
    if not any(Path(file).resolve().is_relative_to(folder) for folder in _library_folders()):
        return None
    if package in sys.stdlib_module_names:
        return package
    found = [importlib.metadata.distribution(name) for name in _distributions().get(package, ())]
    # What was installed from a folder is edited and installed again under the same version.
    if not found or any("dir_info" in (d.read_text("direct_url.json") or "") for d in found):
        return None
    return " ".join([package, *sorted({distribution.version for distribution in found})])


def library_of(module: str | None) -> str | None:
    """The name, and if it counts the version, of the module's library. None for a user's code."""
    package = (module or "__main__").partition(".")[0]
    # The built-in problems are coefficient functions like any user's.
    if package == "__main__" or f"{module}".startswith("torchspde.problems."):
        return None
    if package in _UNVERSIONED:
        return package
    found = sys.modules.get(package)
    file = getattr(found, "__file__", None) or next(iter(getattr(found, "__path__", ())), None)
    if file is None:
        return package if package in sys.stdlib_module_names else None
    return _installed(package, file)


def reads_outside(address: str) -> bool:
    """Whether a library's `module.name` may read files, the clock or the environment."""
    name = address.rpartition(".")[2]
    if _OUTSIDE_MODULES.fullmatch(address) and not is_random(address):
        return True
    return bool(_OUTSIDE_NAMES.fullmatch(name) or READERS.fullmatch(name))


def is_random(address: str) -> bool:
    """Whether a library's `module.name` draws random numbers."""
    *modules, name = address.split(".")
    return "random" in modules or bool(_RANDOM.fullmatch(name))
