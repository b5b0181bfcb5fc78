"""Shocks by a pure birth process, and age replacement under them."""
