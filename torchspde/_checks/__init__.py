"""Trials before a run, which refuse a mistake or warn of an inaccurate result."""
