"""Finite horizons, and the action of a matrix exponential."""
