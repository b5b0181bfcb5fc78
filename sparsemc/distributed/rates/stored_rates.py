"""Stored rates, of which each rank holds its own rows.

A product is PETSc's on the columns of the rank itself, and a ``Coupling`` adds the few others.
PETSc's parallel matrix would take 16 bytes more for each state, so it is made only for solvers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators.products import Rounding
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.rows import Rows
from sparsemc.distributed import slices
from sparsemc.distributed.rates import petsc_solvers
from sparsemc.distributed.rates.coupling import Coupling
from sparsemc.distributed.rates.shared_rates import SharedRates
from sparsemc.distributed.world import Shares, world
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF


class StoredRates(SharedRates):
    """``near`` and ``far`` are as ``slices.near_and_far`` cuts the rows, and are taken over."""

    #: A compensated sum, and the scaling of a DTMC's row.
    exit_rounding = 4 * UNIT_ROUNDOFF

    def __init__(self, near: sp.csr_array, far: sp.csr_array, exit: Vector, shares: Shares) -> None:
        super().__init__(shares)
        self.exit, self._near = exit, near
        self._rows = Coupling(near, far, shares)
        lengths = np.diff(near.indptr) + np.diff(far.indptr)
        longest = np.array([lengths.max(initial=0), self._rows.longest_column()])
        self._longest = self.largest(longest).tolist()
        self.work = self.largest(near.nnz + far.nnz + self.n)
        PETSc = world().PETSc
        arrays = petsc_solvers.csr_arrays(near)
        self._block = PETSc.Mat().createAIJWithArrays(near.shape, arrays, comm=PETSc.COMM_SELF)
        self._vectors = petsc_solvers.Placed(self.n, PETSc.COMM_SELF)

    def multiply(self, x: Vector, out: Vector, *, forward: bool) -> None:
        self._vectors.call(self._block.multTranspose if forward else self._block.mult, x, out)
        if forward:
            self._rows.add_far_forward(x, out)
        else:
            self._rows.add_far(x[np.newaxis], out[np.newaxis])

    def rounding(self, *, forward: bool) -> float:
        """The bound for a sum of so many terms holds in whatever order PETSc adds them."""
        return (self._longest[forward] + 3) * UNIT_ROUNDOFF

    @cached_property
    def _columns(self) -> Coupling:
        columns = self._entries(None, transposed=True)
        return Coupling(*slices.near_and_far(columns, self.shares.own), self.shares)

    def _entries(self, live: Mask | None, *, transposed: bool) -> sp.csr_array:
        """This rank's rows of ``R`` or of its transpose, with 0 outside the states ``live``."""
        rates = _petsc_matrix(self._near, self._rows.far(), self.shares)
        matrix = rates.transpose(world().PETSc.Mat()) if transposed else rates.copy()
        rates.destroy()
        if live is not None:
            factors = np.tile(live.astype(np.float64), (2, 1))
            petsc_solvers.Placed(self.n, world().comm).call(matrix.diagonalScale, *factors)
        indptr, indices, data = matrix.getValuesCSR()
        matrix.destroy()
        return sp.csr_array((data, indices, indptr), shape=(self.n, self.shares.count))

    def multiply_twofold(self, x: Vector, *, forward: bool) -> Vector:
        out = np.zeros_like(x)
        (self._columns if forward else self._rows).add(x, out)
        return out

    def twofold_rounding(self, *, forward: bool) -> Rounding:
        return (self._columns if forward else self._rows).rounding

    @cached_property
    def _graph(self) -> SparseRates:
        """The transitions within this rank."""
        near = self._near
        indptr, indices = (
            np.require(array, np.int32).view(np.uint32) for array in (near.indptr, near.indices)
        )
        return SparseRates(Rows(indptr, indices, near.data), self.exit, self.leak)

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        """Each rank searches its own states to the end, and then one product crosses to the others.

        So the rounds number the changes of rank along a path, and not its length.
        """
        passable = np.ones(self.n, bool) if through is None else through
        seen, front = np.zeros(self.n, bool), sources
        while self.largest(front.any()):
            if front.any():
                front = self._graph.reachable(front, forward=forward, through=passable & ~seen)
            seen |= front
            moving = front & passable if forward else front
            front = (self.flow(moving.astype(np.float64), forward=forward) > 0) & ~seen
            if not forward:
                front &= passable
        return seen

    def inverses(self, part: Rates, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        return petsc_solvers.on_entries(self._negated(part, forward=forward), part)

    def _negated(self, part: Rates, *, forward: bool) -> Any:
        """``-Q`` of a part, or its transpose, with the padding cut off."""
        own, rows = self.shares.own, self._entries(part.live, transposed=forward)
        arrays = part.exit, np.arange(own.start, own.stop), np.arange(self.n + 1)
        rows = sp.csr_array(arrays, shape=rows.shape) - rows  # Which drops the zeros.
        return _petsc_matrix(*slices.near_and_far(rows, own), self.shares)


def _petsc_matrix(near: sp.csr_array, far: sp.csr_array, shares: Shares) -> Any:
    """A parallel matrix that shares the memory of ``near``, and takes over ``far``."""
    ranks, sizes = world(), ((near.shape[0], shares.count),) * 2
    arrays = petsc_solvers.csr_arrays(near), petsc_solvers.csr_arrays(far)
    matrix = ranks.PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=ranks.comm)
    matrix.assemble()
    return matrix
