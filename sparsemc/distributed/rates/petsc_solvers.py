"""PETSc's solvers as approximate inverses. The engine refines what they give, and proves it.

So any of them is safe to choose: a poor one costs time, and cannot make a bound false.
"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import Rates
from sparsemc.distributed.world import world
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector

#: What is tried, each after the one before has stalled: incomplete LU within each rank, algebraic
#: multigrid, and sparse LU across the ranks. Each has the package that it needs, if any.
_LADDER = (("bjacobi", None), ("hypre", "hypre"), ("lu", "mumps"))
#: The factors of a larger chain seldom fit, so they are made only on request.
_MOST_FACTORED = 3_000_000
#: The preconditioners that need no entries. hypre would find them, by a product for each state.
_MATRIX_FREE = "jacobi", "none"

_log = logging.getLogger(__name__)


def csr_arrays(matrix: sp.csr_array) -> tuple[Any, Any, Vector]:
    """The arrays of a matrix with PETSc's integers, copied only if they have others."""
    index = world().PETSc.IntType
    return np.require(matrix.indptr, index), np.require(matrix.indices, index), matrix.data


class Placed:
    """Two PETSc vectors that lend their type to NumPy's arrays, without a copy."""

    def __init__(self, n: int, comm: Any) -> None:
        Vec, unused = world().PETSc.Vec, np.empty(n)
        self._pair = [Vec().createWithArray(unused, (n, None), comm=comm) for _ in range(2)]

    def call(self, function: Callable[[Any, Any], object], x: Vector, out: Vector) -> None:
        for vector, array in zip(self._pair, (x, out), strict=True):
            vector.placeArray(array)
        function(*self._pair)
        for vector in self._pair:
            vector.resetArray()


class _Solver:
    """One ``KSP``. Unless PETSc's options say more, it applies its preconditioner once."""

    def __init__(self, matrix: Any, part: Rates, kind: str) -> None:
        self._live, self._vectors = part.live, Placed(part.n, world().comm)
        self._ksp = world().PETSc.KSP().create(world().comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        with _blaming_options():
            self._ksp.getPC().setType(kind)
            if kind == "lu" and _has("mumps"):  # PETSc's own LU works on one rank only.
                self._ksp.getPC().setFactorSolverType("mumps")
            self._ksp.setFromOptions()
            if matrix.getType() == "python" and self._ksp.getPC().getType() not in _MATRIX_FREE:
                if not world().rank:
                    _log.warning(
                        "-pc_type %s needs a stored chain; using %s", _asked("pc_type"), kind
                    )
                self._ksp.getPC().setType(kind)
            self._ksp.setUp()
        _log.info("PETSc: %s with %s", self._ksp.getType(), self._ksp.getPC().getType())

    def __call__(self, b: Vector) -> Vector:
        x = np.zeros(b.size)
        with _blaming_options():  # The solvers of blocks are set up at the first solve.
            self._vectors.call(self._ksp.solve, np.require(b, np.float64, ("C", "W")), x)
        return x if self._live is None else np.where(self._live, x, 0.0)


@contextlib.contextmanager
def _blaming_options() -> Iterator[None]:
    try:
        yield
    except world().PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise ModelError(
            f"PETSc's solver failed ({cause or error}). Correct the options in PETSC_OPTIONS."
        ) from None


def _asked(option: str) -> str:
    return world().PETSc.Options().getString(option, "")


def _has(package: str | None) -> bool:
    return package is None or world().PETSc.Sys.hasExternalPackage(package)


def on_entries(matrix: Any, part: Rates) -> Iterator[Callable[[Vector], Vector]]:
    """Inverses of a stored ``matrix``, which is ``-Q`` or its transpose, the cheapest first."""
    if kind := _asked("pc_type"):
        yield _Solver(matrix, part, kind)
        return
    for kind, package in _LADDER:
        if _has(package) and (kind != "lu" or matrix.getSize()[0] <= _MOST_FACTORED):
            yield _Solver(matrix, part, kind)


def on_products(part: Rates, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
    """The solver that PETSc's options ask for, if they do, for rates that have no entries."""
    if _asked("ksp_type") or _asked("pc_type"):
        ranks, sizes = world(), ((part.n, None),) * 2
        ranks.require_indices(part.total(part.n), "The number of states")
        matrix = ranks.PETSc.Mat().createPython(sizes, _Products(part, forward), ranks.comm)
        matrix.setUp()
        yield _Solver(matrix, part, "jacobi")


class _Products:
    """``-Q`` or its transpose, under the names that PETSc calls."""

    def __init__(self, part: Rates, forward: bool) -> None:
        self._part, self._forward = part, forward

    def mult(self, matrix: Any, x: Any, out: Any) -> None:
        given = x.getArray(readonly=True).copy()
        self._part.combine(given, -1.0, self._part.exit, out.getArray(), forward=self._forward)

    def getDiagonal(self, matrix: Any, out: Any) -> None:
        out.setArray(self._part.exit)
