"""Chains from and to files and the objects of other libraries.

A reader turns its format into ``Contents``, and ``interpret`` makes a chain of those. A writer
takes an ``Export``. A new format needs one of each and a line in ``files.FORMATS``.
"""

from sparsemc.io.files import read, write
from sparsemc.io.graphs import from_networkx, to_networkx
from sparsemc.io.storm_models import from_stormpy
from sparsemc.io.tables.dataframes import from_pandas

__all__ = ["from_networkx", "from_pandas", "from_stormpy", "read", "to_networkx", "write"]
