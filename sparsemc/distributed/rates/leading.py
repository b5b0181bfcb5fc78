"""``(A_1 ⊗ I) v_1 + (A_2 ⊗ I) v_2 + ...`` for matrices on the leading index, applied by PETSc.

A vector is a table, with a row for each leading index. A strip of its columns is taken at a time,
so that a rank holds few ghosts even if it is linked to all the others. The strips of all the
``v_k`` and of their ghosts are the rows of one table ``V``, and the sum is one product ``M V``.
PETSc stores by columns, so to it that is ``V' M'``, on the same memory.

Its parallel product of a sparse and a dense matrix would need each strip transposed, and is slower.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators import products
from sparsemc.core.operators.nodes import Matrix, Node
from sparsemc.distributed import slices
from sparsemc.distributed.rates import petsc_solvers
from sparsemc.distributed.rates.coupling import Ghosts
from sparsemc.distributed.world import Shares, world
from sparsemc.numerics.arrays import Vector

#: Writes these columns of a vector into a table of the shape (parts, rows, columns).
Source: TypeAlias = Callable[[slice, Vector], object]

#: The entries of ``V``: few enough to stay in the cache, and enough to hide a message's overhead.
_TABLE = 2**17
#: A narrower strip is mostly overhead, and is taken only to keep to so many strips.
_LEAST_STRIP, _FEWEST_STRIPS = 32, 4


class LeadingProduct:
    """``matrices`` are this rank's rows of the ``A_k``, and ``width`` is the size of ``I``."""

    def __init__(self, matrices: Sequence[sp.csr_array], shares: Shares, width: int) -> None:
        self._used = [k for k, A in enumerate(matrices) if world().largest(A.nnz)] or [0]
        inputs = shares.times(len(self._used))  # The v_k take turns in the rows of V.
        whole = _interleaved([matrices[k] for k in self._used])
        near, far = slices.near_and_far(whole, inputs.own)
        self._ghosts = Ghosts(far, inputs)
        self._matrix = Matrix(sp.hstack([near, self._ghosts.matrix], format="csr"))
        widest = max(_TABLE // world().largest(max(self._matrix.shape)), 1)
        strips = min(-(-width // widest), max(width // _LEAST_STRIP, _FEWEST_STRIPS))
        self._strip = -(-width // strips)

    @cached_property
    def rounding(self) -> products.Rounding:
        """As ``products.rounding``, for this rank's rows.

        PETSc applies the same matrices, and the bound holds in whatever order it adds their terms.
        """
        return products.rounding(self._matrix)

    def __call__(self, sources: Sequence[Source], out: Vector, *, add: bool) -> None:
        """Write the sum into ``out``, or add it. A source may read its strip of ``out``.

        ``out`` has the shape (parts, rows, columns). With a high and a low part, for which PETSc
        has no arithmetic, the local kernels take its place.
        """
        parts, rows, width = out.shape
        table, turns = np.zeros((parts, self._matrix.shape[1], self._strip)), len(self._used)
        own, ghosts = table[:, : rows * turns], table[:, rows * turns :]
        finish = self._by_petsc(table[0]) if parts == 1 else partial(self._twofold, table)
        for first in range(0, width, self._strip):
            at = slice(first, min(first + self._strip, width))
            for turn, k in enumerate(self._used):
                sources[k](at, own[:, turn::turns, : at.stop - first])
            for part in range(parts):
                self._ghosts.fetch(own[part], ghosts[part])
            finish(out[..., at], add)

    @cached_property
    def _factors(self) -> list[Any]:
        return [_transposed_for_petsc(factor) for factor in _in_series(self._matrix)]

    def _by_petsc(self, table: Vector) -> Callable[[Vector, bool], None]:
        """What multiplies ``table`` as it then is, and writes or adds the result to a strip."""
        PETSc = world().PETSc
        flat = table.ravel()  # petsc4py would copy an array that is stored by rows.
        tables = [PETSc.Mat().createDense(table.shape[::-1], array=flat, comm=PETSc.COMM_SELF)]
        tables[0].assemble()
        for factor in self._factors:
            tables.append(tables[-1].matMult(factor))
        result = tables[-1].getDenseArray().T

        def finish(out: Vector, add: bool) -> None:
            for k, factor in enumerate(self._factors):
                tables[k].matMult(factor, tables[k + 1])
            if add:
                out += result[:, : out.shape[-1]]
            else:
                out[...] = result[:, : out.shape[-1]]

        return finish

    def _twofold(self, table: Vector, out: Vector, add: bool) -> None:
        result = np.zeros((2, 1, self._matrix.shape[0], self._strip))
        kept = result[:, 0, :, : out.shape[-1]]
        if add:
            kept[...] = out
        products.apply(self._matrix, table[:, np.newaxis], result, add=True)
        out[...] = kept


def _interleaved(matrices: Sequence[sp.csr_array]) -> sp.csr_array:
    """The first column of each matrix, then the second of each, and so on."""
    turns = np.eye(len(matrices))
    return sp.csr_array(
        sum(sp.kron(A, sp.csr_array(turns[[k]]), "csr") for k, A in enumerate(matrices))
    )


def _in_series(node: Node) -> list[sp.csr_array]:
    """The matrices that ``products.rounding`` counts on, in the order in which they act."""
    steps = products.with_short_rows(node).children[::-1]
    return [matrix for step in steps for matrix in _in_series(step)] or [node.assemble()]


def _transposed_for_petsc(matrix: sp.csr_array) -> Any:
    PETSc, (rows, columns) = world().PETSc, matrix.shape
    arrays = petsc_solvers.csr_arrays(matrix.T.tocsr())
    return PETSc.Mat().createAIJ((columns, rows), csr=arrays, comm=PETSc.COMM_SELF)
