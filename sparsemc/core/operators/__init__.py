"""Rate operators: Kronecker products and sums, blocks and low-rank links, never assembled.

An operator holds a tree (``nodes``). To make a chain of it, ``fusion`` joins its small factors,
``splitting`` takes its diagonal out, and ``products`` applies what is left.
"""

from sparsemc.core.operators.constructors import blocks, kron, kronsum, low_rank, weighted_krons
from sparsemc.core.operators.conversion import as_leaking, as_rates, as_steps
from sparsemc.core.operators.operator import Operator

__all__ = [
    "Operator",
    "as_leaking",
    "as_rates",
    "as_steps",
    "blocks",
    "kron",
    "kronsum",
    "low_rank",
    "weighted_krons",
]
