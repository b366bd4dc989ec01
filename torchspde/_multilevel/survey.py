"""BRIDGE: use size_search."""

from .size_search import SizeSearch, over_budget

Survey = SizeSearch
__all__ = ["Survey", "over_budget"]
