"""Rounding constants, numbers with an error bound, and functions held as polynomials."""
