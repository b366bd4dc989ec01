"""One module per value of `task`, each with `Options` and `run`."""
