"""Norms, convergence studies, the planner and assumption checks."""
