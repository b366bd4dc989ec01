"""BRIDGE: use _core.wording."""

from .._core.wording import DEFAULT, assignments, call_text, function_text, value_text

__all__ = ["DEFAULT", "assignments", "call_text", "function_text", "value_text"]
