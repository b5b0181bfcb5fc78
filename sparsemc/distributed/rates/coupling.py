"""The entries that one rank's rows have in the other ranks' columns.

PETSc's star forest fetches what they multiply: the *ghosts*.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators import products
from sparsemc.core.operators.nodes import Matrix
from sparsemc.distributed.world import Shares, world
from sparsemc.numerics.arrays import Vector


class Ghosts:
    """The columns that ``far`` uses. ``matrix`` is ``far`` with just those, in their order."""

    def __init__(self, far: sp.csr_array, shares: Shares) -> None:
        self.items, columns = np.unique(far.indices, return_inverse=True)
        shape = (far.shape[0], self.items.size)
        self.matrix = sp.csr_array((far.data, columns, far.indptr), shape=shape)
        self._forest = None
        if world().largest(self.items.size):
            PETSc, remote = world().PETSc, np.column_stack(shares.locate(self.items))
            self._forest = PETSc.SF().create(world().comm)
            self._forest.setGraph(len(shares.own), None, remote.astype(PETSc.IntType))

    def fetch(self, own: Any, ghosts: Any) -> None:
        """Fill ``ghosts`` from their ranks' ``own``. Both have a number or a row for each item."""
        if self._forest is not None:
            arguments = world().doubles(math.prod(own.shape[1:])), own, ghosts, world().MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)

    def send(self, ghosts: Vector, own: Vector) -> None:
        """Add a number for each ghost to its rank's ``own``."""
        if self._forest is not None:
            arguments = world().MPI.DOUBLE, ghosts, own, world().MPI.SUM
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)


class Coupling:
    """Stored rows, given as ``near`` and ``far`` as ``slices.near_and_far`` cuts them."""

    def __init__(self, near: sp.csr_array, far: sp.csr_array, shares: Shares) -> None:
        self._near, self._far_shape = Matrix(near), far.shape
        self._rows = np.flatnonzero(np.diff(far.indptr))
        self._ghosts = Ghosts(far[self._rows], shares)
        self._far = Matrix(self._ghosts.matrix)

    @cached_property
    def rounding(self) -> products.Rounding:
        """As ``products.rounding``, for this rank's rows."""
        bounds = [products.rounding(part) for part in (self._near, self._far) if part.count]
        gain = max(1.0, sum(bound.gain for bound in bounds))
        return products.Rounding(sum(bound.depth for bound in bounds), gain)

    def add(self, x: Vector, out: Vector) -> None:
        """``out += R x``. Both have one row, or a row of high and one of low parts."""
        _add_product(self._near, x, out)
        self.add_far(x, out)

    def add_far(self, x: Vector, out: Vector) -> None:
        """The part of ``add`` that reads other ranks' entries."""
        ghosts = np.empty((len(x), self._far.shape[1]))
        for own, into in zip(x, ghosts, strict=True):
            self._ghosts.fetch(own, into)
        piece = np.ascontiguousarray(out[:, self._rows])
        _add_product(self._far, ghosts, piece)
        out[:, self._rows] = piece

    def longest_column(self) -> int:
        """The most entries, on all ranks, in one of this rank's columns."""
        own, others = np.zeros(self._near.shape[1]), np.zeros(self._far.shape[1])
        np.add.at(own, self._near.matrix.indices, 1.0)
        np.add.at(others, self._far.matrix.indices, 1.0)
        self._ghosts.send(others, own)
        return int(own.max(initial=0))

    def add_far_forward(self, x: Vector, out: Vector) -> None:
        """Add to ``out`` what the other ranks' rows give to ``x R``."""
        self._ghosts.send(x[self._rows] @ self._far.matrix, out)

    def far(self) -> sp.csr_array:
        """A copy of ``far`` as it was given."""
        entries = self._far.matrix.tocoo()
        places = self._rows[entries.row], self._ghosts.items[entries.col]
        return sp.csr_array((entries.data, places), shape=self._far_shape)


def _add_product(matrix: Matrix, x: Vector, out: Vector) -> None:
    if matrix.count:
        shape = (len(x), 1, -1, 1)
        products.apply(matrix, x.reshape(shape), out.reshape(shape), add=True)
