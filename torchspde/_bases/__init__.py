"""Eigenfunctions, and the maps between coefficients and values."""
