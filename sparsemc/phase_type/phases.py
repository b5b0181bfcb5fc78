"""The representation of a phase-type law, and the check of a user's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory, validation
from sparsemc.core.arguments import NONNEGATIVE
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.core.rows import Rows
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.pickles import Stored
from sparsemc.solvers.linear.goal import Goal
from sparsemc.solvers.linear.system import System

#: The memory that a stored rate takes while a law is put together and solved.
_BYTES_PER_ENTRY = 64


@dataclass(frozen=True, eq=False)
class Phases(Stored):
    """A chain that starts by ``start``, or with probability ``atom`` has already ended.

    ``rates.leak`` holds the exit rates. They are kept, never recomputed from row sums, so that a
    rare exit does not cancel. ``loops`` is the diagonal of ``S``, or ``None`` in continuous time.
    """

    start: Vector
    atom: float
    rates: Rates
    loops: Vector | None = None

    @property
    def order(self) -> int:
        return self.start.size

    @property
    def discrete(self) -> bool:
        return self.loops is not None

    @property
    def moves(self) -> sp.csr_array:
        """The rates between phases, or all of ``S``."""
        R = self.rates.assembled().matrix
        return R if self.loops is None else sp.csr_array(R + sp.diags_array(self.loops))

    @property
    def jumps(self) -> sp.csr_array:
        """``moves``, with a last column for absorption."""
        return sp.hstack([self.moves, sp.csr_array(self.rates.leak[:, None])], format="csr")

    @classmethod
    def of(cls, start: Any, atom: Any, moves: Any, leak: Any, discrete: bool) -> Phases:
        """From valid parts. In continuous time, the diagonal of ``moves`` is of no account."""
        parts = validation.split(moves, "The law's matrix")
        rates = with_leak(parts.rates, np.array(leak, float))
        return cls(start, float(atom), rates, parts.diagonal if discrete else None)

    @classmethod
    def in_series(cls, start: Vector, onward: Vector, leak: Vector) -> Phases:
        """Phase ``i`` leads to phase ``i + 1`` at the rate ``onward[i]``, whose last entry is 0."""
        linked = np.flatnonzero(onward)
        rows = Rows.sized((onward > 0).astype(np.uint32))
        rows.indices[:], rows.data[:] = linked + 1, onward[linked]
        return cls(start, 0.0, SparseRates(rows, onward + leak, leak))


def with_leak(rates: SparseRates, leak: Vector) -> SparseRates:
    return SparseRates(rates.rows, rates.exit + leak, leak, rates.exit_rounding + UNIT_ROUNDOFF)


def earned(rates: Rates, reward: Vector, rtol: float = 1e-13) -> tuple[Vector, Vector]:
    """What each phase earns until absorption, and a bound on its error.

    The default is near the last digit, since a variance is a difference of two such answers.
    """
    found = System(rates, Request(rtol, 0.0), forward=False).solve(reward, Goal(rtol, 0.0))
    return found.x, found.error


def require_room(entries: float, what: str) -> None:
    """Refuse a representation of so many phases and rates, if it cannot fit."""
    memory.require(_BYTES_PER_ENTRY * min(entries, 1e300), what, "Use laws of fewer phases.")


def checked(alpha: Any, matrix: Any, *, discrete: bool) -> Phases:
    """A copy of a user's representation, which must lead to absorption from every phase."""
    name = "S" if discrete else "T"
    if hasattr(matrix, "matvec"):
        from sparsemc.core.operators import as_leaking

        rates, diagonal = as_leaking(matrix, discrete=discrete, what=name)
    else:
        parts = validation.split(matrix, name)
        tolerance = parts.tolerance(np.diff(parts.rates.rows.indptr))
        diagonal = parts.diagonal
        rates = with_leak(parts.rates, _leak(parts.rates.exit, diagonal, tolerance, name))
    ending = rates.reachable(rates.leak > 0, forward=False)
    if not ending.all():
        raise ModelError(
            f"{name} never lets phase {np.argmin(ending)} end: no row that it leads to sums to "
            f"less than {int(discrete)}. Leave any absorbing state out, or give the phase an exit."
        )
    return Phases(*_start(alpha, rates.n, name), rates, diagonal if discrete else None)


def _leak(moving: Vector, diagonal: Vector, tolerance: Any, name: str) -> Vector:
    """What each row lacks of a full one, or 0 where that is only rounding."""
    full = 1.0 if name == "S" else 0.0
    if full and diagonal.min() < 0:
        i = int(np.argmin(diagonal))
        raise ModelError(
            f"Row {i} of S has {diagonal[i]:g} in column {i}. Probabilities cannot be negative; "
            "if this is a sub-generator, use PhaseType."
        )
    leak = (full - diagonal) - moving
    noise = tolerance * (np.where(moving > 0, 1.0, 0.0) if full else moving)
    if (leak < -noise).any():
        i = int(np.argmax(leak < -noise))
        kind = "sub-stochastic matrix" if full else "sub-generator"
        raise ModelError(
            f"Row {i} of {name} sums to {float(diagonal[i] + moving[i])!r}, so it is no {kind}. "
            f"Correct the row so that it sums to {full:g} or less; rows are source phases."
        )
    return np.where(leak > noise, leak, 0.0)


def _start(alpha: Any, order: int, name: str) -> tuple[Vector, float]:
    given = validation.real_array(alpha.toarray() if sp.issparse(alpha) else alpha, "alpha")
    if given.shape not in ((order,), (1, order)):
        raise ModelError(
            f"alpha has shape {given.shape}, and {name} has {order} phases. Give one entry each."
        )
    start = NONNEGATIVE.each(given.ravel(), "alpha")
    total = float(start.sum())
    noise = validation.sum_tolerance(np.count_nonzero(start), validation.epsilon_of(given.dtype))
    if total > 1 + noise:
        raise ModelError(f"alpha sums to {total!r}. Scale it so that it sums to 1 or less.")
    return (start, 1 - total) if total < 1 - noise else (start / total, 0.0)
