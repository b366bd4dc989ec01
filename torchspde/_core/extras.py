"""Optional dependencies."""

import importlib
from types import ModuleType

from .errors import SPDEError


def require(module: str, extra: str) -> ModuleType:
    """The imported `module`. If it is missing, the error names the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        fix = f'In your clone of torchspde, run: pip install ".[{extra}]"'
        raise SPDEError(f"This needs {error.name or module}. {fix}") from None
