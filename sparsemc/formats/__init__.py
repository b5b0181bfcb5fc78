"""Chains from and to files and the objects of other libraries.

A reader turns its format into ``Contents``, and ``interpret`` makes a chain of those. A writer
takes an ``Export``. A new format needs one of each and a line in ``files.FORMATS``.
"""
