"""Formulas as people type them, parsed against a fixed list of operations."""
