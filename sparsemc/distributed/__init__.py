"""The same questions for a chain that is shared out among MPI processes, on PETSc.

Start the program with ``mpiexec``. Every rank makes every call, in the same order, and an error
on one is raised on all. This needs the extra ``mpi``.
"""

from sparsemc.distributed.chain import Chain
from sparsemc.distributed.faults import rank
from sparsemc.distributed.questions import (
    absorption_probabilities,
    absorption_time,
    accumulated_reward,
    expected_reward,
    hitting_probability,
    long_run_reward,
    quasi_stationary,
    stationary,
    transient,
)
from sparsemc.distributed.sources import from_operator, from_rows, from_rules, read
from sparsemc.distributed.vectors import gather, marginal, write

__all__ = [
    "Chain",
    "absorption_probabilities",
    "absorption_time",
    "accumulated_reward",
    "expected_reward",
    "from_operator",
    "from_rows",
    "from_rules",
    "gather",
    "hitting_probability",
    "long_run_reward",
    "marginal",
    "quasi_stationary",
    "rank",
    "read",
    "stationary",
    "transient",
    "write",
]
