"""Chains from and to files and the objects of other libraries."""

from sparsemc.io.files import read, write

__all__ = ["read", "write"]
