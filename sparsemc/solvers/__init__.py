"""Numerical methods and their error bounds. They know matrices, not questions."""
