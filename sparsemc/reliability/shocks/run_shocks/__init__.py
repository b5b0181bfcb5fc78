"""Failure by runs of shocks, with wear and repair."""
