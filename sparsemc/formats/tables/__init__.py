"""Chains from tables: CSV files, workbooks, JSON and DataFrames.

Each source is a ``Table``. ``layout.find`` decides, for all alike, whether it is an edge list or a
matrix, and where its names are. ``reading`` takes the cells out, and ``core.labelled.matrices``
matches a matrix's rows to its columns.
"""
