"""An equation written in YAML."""

from ..._formulas.equation import Builder

__all__ = ["Builder"]
