"""One rank's rows of ``A ⊗ I``, applied in the working precision or in twice that.

PETSc's star forest fetches the entries that other ranks hold, and the local kernels do the sums.
Those entries come a strip of the identity's axis at a time, so that a rank holds few of them
even if ``A`` links it to all the others.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators import products
from sparsemc.core.operators.nodes import Matrix
from sparsemc.distributed.world import Shares, world
from sparsemc.kernels.arrays import Vector

#: The entries that are fetched at a time: few enough to be still in the cache when used.
_FETCHED = 2**16
#: A narrower strip would be mostly the overhead of its message.
_LEAST_STRIP = 64


class Coupling:
    """The rows of ``A`` are given as ``near`` and ``far``, as ``slices.near_and_far`` cuts them."""

    def __init__(self, near: sp.csr_array, far: sp.csr_array, shares: Shares, width: int) -> None:
        self._width, self._near = width, Matrix(near)
        ghosts, columns = np.unique(far.indices, return_inverse=True)
        self._ghosts, self._far_shape = ghosts, far.shape
        self._rows = np.flatnonzero(np.diff(far.indptr))
        indptr = np.append(far.indptr[self._rows], far.nnz)
        shape = (self._rows.size, ghosts.size)
        self._far = Matrix(sp.csr_array((far.data, columns, indptr), shape=shape))
        self._forest = None
        if most := world().largest(ghosts.size):
            self._strip = min(width, max(_FETCHED // most, _LEAST_STRIP))
            ranks, places = shares.locate(ghosts)
            entries = places[:, np.newaxis] * width + np.arange(self._strip)
            remote = np.column_stack([np.repeat(ranks, self._strip), entries.ravel()])
            roots = max((near.shape[0] - 1) * width + self._strip, 0)
            PETSc = world().PETSc
            self._forest = PETSc.SF().create(world().comm)
            self._forest.setGraph(roots, None, remote.astype(PETSc.IntType))

    @cached_property
    def rounding(self) -> products.Rounding:
        """As ``products.rounding``, for this rank's rows."""
        bounds = [products.rounding(part) for part in (self._near, self._far) if part.count]
        gain = max(1.0, sum(bound.gain for bound in bounds))
        return products.Rounding(sum(bound.depth for bound in bounds), gain)

    def add(self, x: Vector, out: Vector) -> None:
        """``out += (A ⊗ I) x``. Both have one row, or a row of high and one of low parts."""
        shape = (len(x), 1, self._near.shape[0], self._width)
        if self._near.count:
            products.apply(self._near, x.reshape(shape), out.reshape(shape), add=True)
        self.add_far(x, out)

    def add_far(self, x: Vector, out: Vector) -> None:
        """The part of ``add`` that reads other ranks' entries."""
        if self._forest is None:
            return
        shape = (len(x), 1, self._near.shape[0], self._width)
        for first in range(0, self._width, self._strip):
            start = min(first, self._width - self._strip)  # The last strip overlaps the one before.
            ghosts = np.ascontiguousarray(self._fetched(x, start)[..., first - start :])
            if self._far.count:
                at = np.s_[:, :, self._rows, first : first + self._strip]
                piece = np.ascontiguousarray(out.reshape(shape)[at])
                products.apply(self._far, ghosts, piece, add=True)
                out.reshape(shape)[at] = piece

    def _fetched(self, x: Vector, start: int) -> Vector:
        assert self._forest is not None
        MPI, ghosts = world().MPI, np.empty((len(x), 1, self._far.shape[1], self._strip))
        for part, into in zip(x, ghosts, strict=True):
            self._forest.bcastBegin(MPI.DOUBLE, part[start:], into, MPI.REPLACE)
            self._forest.bcastEnd(MPI.DOUBLE, part[start:], into, MPI.REPLACE)
        return ghosts

    def longest_column(self) -> int:
        """The most entries, on all ranks, in one of this rank's columns. ``width`` is 1."""
        own, others = np.zeros(self._near.shape[1]), np.zeros(self._far.shape[1])
        np.add.at(own, self._near.matrix.indices, 1.0)
        np.add.at(others, self._far.matrix.indices, 1.0)
        self._send(others, own)
        return int(own.max(initial=0))

    def add_far_forward(self, x: Vector, out: Vector) -> None:
        """Add to ``out`` what the other ranks' rows give to ``x A``. ``width`` is 1."""
        self._send(x[self._rows] @ self._far.matrix, out)

    def _send(self, ghosts: Vector, own: Vector) -> None:
        if self._forest is not None:
            MPI = world().MPI
            self._forest.reduceBegin(MPI.DOUBLE, ghosts, own, MPI.SUM)
            self._forest.reduceEnd(MPI.DOUBLE, ghosts, own, MPI.SUM)

    def far(self) -> sp.csr_array:
        """A copy of ``far`` as it was given."""
        entries = self._far.matrix.tocoo()
        places = self._rows[entries.row], self._ghosts[entries.col]
        return sp.csr_array((entries.data, places), shape=self._far_shape)
