"""Checks of a run before it starts: `checklist` lists them, and each is a function of a `Trial`."""
