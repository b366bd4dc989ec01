"""Multilevel Monte Carlo: an expectation to a tolerance."""
