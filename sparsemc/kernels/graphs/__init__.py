"""Searches and orders on a matrix's graph."""
