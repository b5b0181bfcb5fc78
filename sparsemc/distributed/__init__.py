"""The same questions for a chain that is shared out among MPI processes, on PETSc.

Start the program with ``mpiexec``. Every rank makes every call, in the same order, and an error
on one is raised on all. This needs the extra ``mpi``.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from sparsemc.core.result import Result
from sparsemc.distributed.chain import Chain
from sparsemc.distributed.faults import rank
from sparsemc.distributed.questions import SHARED as _SHARED
from sparsemc.distributed.sources import from_operator, from_rows, from_rules, read
from sparsemc.distributed.vectors import gather, marginal, write

__all__ = ["Chain", "from_operator", "from_rows", "from_rules", "read"]
__all__ += ["gather", "marginal", "rank", "write"]
__all__.extend(_SHARED)
globals().update(_SHARED)

if TYPE_CHECKING:  # The questions, for type checkers.

    def __getattr__(name: str) -> Callable[..., Result]: ...
