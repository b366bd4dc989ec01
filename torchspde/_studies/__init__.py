"""Convergence studies: error against cost, on coupled paths."""
