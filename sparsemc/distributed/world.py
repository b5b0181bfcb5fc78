"""The processes of this run, and the few messages between them that PETSc has no call for.

MPI starts at the first use, so that importing the package needs neither it nor PETSc.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.core import extras
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices

_PURPOSE = "Solving on several processes"
#: For glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_MMAP_MAX. Blocks from 4 MB on are
#: mapped, and so returned when freed; the last is the default.
_USUAL_MALLOC = {-1: 2**24, -3: 2**22, -4: 2**16}


class World:
    """All ranks. Every method is collective, and a reduction gives all ranks the same bits."""

    def __init__(self) -> None:
        petsc4py = extras.require("petsc4py", _PURPOSE)
        self.MPI = extras.require("mpi4py.MPI", _PURPOSE)
        petsc4py.init([])  # Its options come from PETSC_OPTIONS; the arguments are the program's.
        self.PETSc = extras.require("petsc4py.PETSc", _PURPOSE)
        if self.PETSc.ScalarType is not np.float64:
            raise ModelError(
                f"This PETSc computes in {self.PETSc.ScalarType.__name__}. Build petsc4py on one "
                "with real doubles."
            )
        _let_memory_be_returned()
        self.comm = self.MPI.COMM_WORLD.Dup()
        #: For agreeing on faults, while other ranks may be inside a call on ``comm``.
        self.side = self.MPI.COMM_WORLD.Dup()
        #: For ranks that are about to exit with an error, while others may be agreeing on one.
        self.last = self.MPI.COMM_WORLD.Dup()
        #: For learning whether a rank has ended where the others begin a call.
        self.roll = self.MPI.COMM_WORLD.Dup()
        self.rank, self.size = self.comm.rank, self.comm.size
        self._runs = {1: self.MPI.DOUBLE}

    def doubles(self, count: int) -> Any:
        """MPI's type for a run of so many doubles. No message is sent."""
        if count not in self._runs:
            self._runs[count] = self.MPI.DOUBLE.Create_contiguous(count).Commit()
        return self._runs[count]

    def total(self, local: Any) -> Any:
        return self.comm.allreduce(local)

    def largest(self, local: Any) -> Any:
        return self.comm.allreduce(local, _greater)

    def count_before(self, local: int) -> int:
        return self.comm.exscan(local) or 0

    def exchange(self, parts: Sequence[Any]) -> list[Any]:
        """Send part ``r`` to rank ``r``, and return what each rank sent here."""
        return list(parts) if self.size == 1 else self.comm.alltoall(parts)

    def require_indices(self, count: int, what: str) -> None:
        """Refuse a count that PETSc's integers cannot hold."""
        if count > np.iinfo(self.PETSc.IntType).max:
            raise ModelError(
                f"{what} is {count:,}, beyond the 32-bit indices of this PETSc. Build petsc4py on "
                "one that was configured --with-64-bit-indices."
            )


@functools.cache
def world() -> World:
    return World()


def _let_memory_be_returned() -> None:
    """Loading SuperLU_DIST makes glibc keep all freed memory, and copy each array that grows.

    A PETSc that does not list that package may still load it, through hypre.
    """
    with contextlib.suppress(AttributeError, OSError):
        for option, value in _USUAL_MALLOC.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_memory() -> None:
    """Have glibc give back the gaps that many small arrays have left, where it is the C library."""
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def _greater(a: Any, b: Any) -> Any:
    """The greater, with the type of its arguments. NaN wins, whichever rank has it."""
    if isinstance(a, np.ndarray):
        return np.maximum(a, b)
    return b if b > a or b != b else a


@dataclass(frozen=True)
class Shares:
    """Consecutive items in one run for each rank: rank ``r`` has ``starts[r]:starts[r + 1]``."""

    starts: tuple[int, ...]

    @classmethod
    def even(cls, count: int) -> Shares:
        size = world().size
        return cls(tuple(-(-count * rank // size) for rank in range(size + 1)))

    @property
    def count(self) -> int:
        return self.starts[-1]

    @property
    def own(self) -> range:
        return range(*self.starts[world().rank : world().rank + 2])

    def times(self, width: int) -> Shares:
        """The same, where each item stands for ``width`` consecutive ones."""
        return Shares(tuple(start * width for start in self.starts))

    def locate(self, items: Indices) -> tuple[Indices, Indices]:
        """The rank of each item, and its place there."""
        ranks = np.searchsorted(self.starts, items, side="right") - 1
        return ranks, items - np.array(self.starts)[ranks]

    def cut(self, values: Any, first: int) -> list[Any]:
        """The values of the items from ``first`` on, as one part for each rank."""
        ends = [max(start - first, 0) for start in self.starts]
        return [values[a:b] for a, b in itertools.pairwise(ends)]
