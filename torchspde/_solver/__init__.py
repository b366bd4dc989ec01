"""The time loop, and its entry points `solve` and `Solver`."""
