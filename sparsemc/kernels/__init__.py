"""Loops on plain arrays, compiled by numba once they are large enough to gain."""
