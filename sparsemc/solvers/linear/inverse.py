"""Approximate solutions of ``-Q x = b`` on one block of states, by the cheapest method that works.

Methods stand on a ladder. The inverse keeps to one until it stalls, and then takes the next.
Nothing here is proved; ``refinement`` does that from the true residual.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsemc.core import memory
from sparsemc.core.classes import as_one_class
from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.solvers.linear.methods import cholmod, gth
from sparsemc.solvers.linear.methods.bicgstab import StallLimit, bicgstab
from sparsemc.solvers.linear.methods.cholesky import factor_cholesky
from sparsemc.solvers.linear.methods.gauss_seidel import GaussSeidel, by_distance, by_likeliest_path
from sparsemc.solvers.linear.methods.lu import factor_lu
from sparsemc.solvers.linear.methods.multilevel import Multilevel
from sparsemc.solvers.linear.methods.ordering import plan_elimination
from sparsemc.solvers.linear.methods.rank_one import RankOne

METHODS = ("gth", "lu", "cholesky", "bicgstab", "multilevel")

#: Up to this many states even a dense factor is quick, so fill needs no prediction.
_SMALL = 2000
#: Plain sweeps give way when they would cost more than multilevel does in all. Their residual
#: often rests until they have crossed the chain, at some five jumps an iteration. That is waited
#: for, unless the chain is more than ``_DEEP`` jumps across.
_SHALLOW_STALL, _DEEP_STALL, _DEEP = StallLimit(50, 80), StallLimit(12, 80), 400
#: Where this share of the jumps lead towards the exit, sweeps are done within an iteration for
#: every ``_JUMPS_PER_ITERATION`` jumps across. Up to the last number of jumps, that is no slower
#: than multilevel.
_STRONG_DRIFT, _JUMPS_PER_ITERATION, _DEEP_WITH_DRIFT = 0.6, 3, 600
_MULTILEVEL_STALL = StallLimit(60, 300)
#: For a method that has no cheap successor.
_LAST_STALL = StallLimit(200, 1000)
#: Fill is low if the factorisation costs this many steps an entry, as multilevel would.
_LOW_FILL = 300
#: The most steps of a factorisation: a minute or so.
_MOST_STEPS = 1e11

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Method:
    """A preconditioner and its ``stall_limit``, which a direct solver lacks."""

    name: str
    apply: Callable[[Vector], Vector]
    stall_limit: StallLimit | None = None


class ApproximateInverse:
    """Solves ``A x = b`` or ``x A = b`` roughly, for ``A = -Q + ones * border``.

    The rank-one ``border`` turns a chain without one of its states into the Poisson equation of
    the whole, and into its balance equations; see ``gain``. A caller whose states are already
    sorted by their distance to the leak, and too dear to eliminate, says ``ordered``.
    """

    def __init__(
        self, rates: Rates, request: Request, *, forward: bool, ordered: bool = False
    ) -> None:
        self._rates, self._request, self._forward = rates, request, forward
        self._ordered = ordered
        #: Where the states were renumbered for the method in use, their old numbers.
        self._order: Indices | None = None
        self._remaining = self._methods()
        self._current = next(self._remaining, None)
        self.method = self._current.name if self._current else request.method

    def escalate(self) -> bool:
        """Move to the next method, and tell whether there is one."""
        self._current = next(self._remaining, None)
        if self._current is not None:
            _log.info(
                "%s stalled on %d states; trying %s", self.method, self._rates.n, self._current.name
            )
            self.method = self._current.name
        return self._current is not None

    def solve(self, b: Vector, allowed: Vector | float, border: Vector | None = None) -> Vector:
        """``x`` whose residual is meant to be within ``allowed``; 0 if no method is left."""
        while self._current is not None:
            order = slice(None) if self._order is None else self._order
            local_allowed = allowed[order] if isinstance(allowed, np.ndarray) else allowed
            rank_one = None
            if border is not None:
                rank_one = RankOne(self._rates, border[order], forward=self._forward)
            with np.errstate(all="ignore"):
                found, converged = self._attempt(self._current, b[order], local_allowed, rank_one)
            if found is not None and self._rates.largest(not np.isfinite(found).all()):
                found, converged = None, False
            x = found
            if found is not None and self._order is not None:
                x = np.empty(b.size)
                x[order] = found
            if not converged:
                self.escalate()
            if x is not None and (converged or self._current is None):
                return x
        return np.zeros(b.size)

    def _attempt(
        self, current: _Method, b: Vector, allowed: Vector | float, rank_one: RankOne | None
    ) -> tuple[Vector | None, bool]:
        method = current.apply
        if isinstance(method, GaussSeidel):
            return self._swept(current, method, b, allowed, rank_one)
        precondition = method if rank_one is None else rank_one.corrected(method)
        if current.stall_limit is None:
            self._request.count(iterations=1)
            return precondition(b), True
        step = partial(self._plain_step, precondition, rank_one)
        excess = partial(self._greatest, unit=1.0)
        return bicgstab(
            self._rates, step, b.copy(), allowed, excess, current.stall_limit, self._request
        )

    def _swept(
        self,
        current: _Method,
        sweeps: GaussSeidel,
        b: Vector,
        allowed: Vector | float,
        rank_one: RankOne | None,
    ) -> tuple[Vector | None, bool]:
        """The split residual is in the units of ``x``. For rows it is made a flow again."""
        rates, stall_limit = self._rates, current.stall_limit or _LAST_STALL
        unit = allowed / rates.exit if self._forward else _least_ratio(allowed, rates.exit)

        def excess(residual: Vector) -> float:
            if isinstance(unit, np.ndarray):
                return self._greatest(sweeps.unsplit(residual * unit), allowed)
            return self._greatest(sweeps.unsplit(residual), allowed / unit)

        step = sweeps.split_step(rank_one)
        x, met = bicgstab(rates, step, sweeps.descend(b), unit, excess, stall_limit, self._request)
        if x is not None:
            sweeps.ascend(x)
        return x, met

    def _greatest(self, values: Vector, unit: Vector | float) -> float:
        """The greatest of ``abs(values / unit)`` over all processes."""
        if isinstance(unit, np.ndarray):
            values, unit = values / unit, 1.0
        local = np.maximum(values.max(initial=0.0), -values.min(initial=0.0)) / unit
        return self._rates.largest(float(local))

    def _plain_step(
        self,
        precondition: Callable[[Vector], Vector],
        rank_one: RankOne | None,
        residual: Vector,
        product: Vector,
    ) -> Vector:
        z = precondition(residual)
        self._rates.combine(z, -1.0, self._rates.exit, product, forward=self._forward)
        if rank_one is not None:
            rank_one.add(rank_one.amount(z), product)
        return z

    def _methods(self) -> Iterator[_Method]:
        method = self._request.method
        if not isinstance(self._rates, SparseRates) and method in ("auto", "bicgstab"):
            yield from self._matrix_free()
            return
        self._rates = rates = self._rates.assembled()
        if method == "auto":
            yield from self._automatic(rates)
        elif method == "bicgstab":
            yield _Method(
                method, GaussSeidel(self._sorted(rates), forward=self._forward), _LAST_STALL
            )
        elif method == "multilevel":
            rates = self._sorted(rates)
            yield self._multilevel(rates, GaussSeidel(rates, forward=self._forward))
        elif method == "gth":
            yield from self._elimination(rates)
        else:
            yield from self._factors(rates, _MOST_STEPS)

    def _automatic(self, rates: SparseRates) -> Iterator[_Method]:
        small, shifted = rates.n <= _SMALL, rates.leak.min() < 0
        if not (shifted or self._ordered) and gth.cheap(as_one_class(rates)).all():
            yield from self._elimination(rates)
        elif (small and shifted) or not jit.worth_compiling(jit.STEPS_PER_ELEMENT * rates.work):
            yield from self._factors(rates, _MOST_STEPS)
        else:
            yield from self._iterative(self._sorted(rates))

    def _iterative(self, rates: SparseRates) -> Iterator[_Method]:
        sweeps = GaussSeidel(rates, forward=self._forward)
        yield _Method("bicgstab", sweeps, _first_stall_limit(sweeps))
        if rates.n > _SMALL and as_one_class(rates).steps[0] > _LOW_FILL * rates.work:
            yield replace(self._multilevel(rates, sweeps), stall_limit=_MULTILEVEL_STALL)
        yield from self._factors(rates, _MOST_STEPS)
        # Rare jumps can make the distance in jumps a poor guide to the drift.
        order = by_likeliest_path(rates)
        self._order = order if self._order is None else self._order[order]
        self._rates = rates = rates.among(order)
        sweeps = GaussSeidel(rates, forward=self._forward)
        yield _Method("bicgstab", sweeps, _SHALLOW_STALL)
        yield self._multilevel(rates, sweeps)
        yield _Method("bicgstab", sweeps, _LAST_STALL)

    def _matrix_free(self) -> Iterator[_Method]:
        for structured in self._rates.preconditioners(forward=self._forward):
            yield _Method("bicgstab", structured, _MULTILEVEL_STALL)
        yield _Method("bicgstab", partial(np.multiply, 1.0 / self._rates.exit), _LAST_STALL)

    def _sorted(self, rates: SparseRates) -> SparseRates:
        """Renumber the states by their distance to the leak, so that a sweep follows the drift."""
        if not self._ordered:
            ends = rates.leak > rates.leak.min(initial=0.0)
            order = by_distance(rates, ends, forward=self._forward)
            if order.size == rates.n:
                self._order, self._rates = order, rates.among(order)
        return self._rates.assembled()

    def _multilevel(self, rates: SparseRates, sweeps: GaussSeidel) -> _Method:
        with np.errstate(all="ignore"):
            cycle = Multilevel(rates, sweeps, forward=self._forward)
        return _Method("multilevel", cycle, _LAST_STALL)

    def _elimination(self, rates: SparseRates) -> Iterator[_Method]:
        if factors := gth.eliminate_if_feasible(rates, as_one_class(rates), self._request):
            yield _Method("gth", partial(factors.approximate, forward=self._forward))

    def _factors(self, rates: SparseRates, most_steps: float) -> Iterator[_Method]:
        method, order = self._request.method, None
        if method == "cholesky":
            cholmod.require('method="cholesky"')
        if rates.n > _SMALL:
            plan = plan_elimination(rates, None, most_steps, insist=method != "auto")
            if plan is None or not memory.fits(24 * plan.entries):
                if method == "auto":
                    return
                raise too_much_fill(method, rates.n)
            order = plan.order
        if method != "lu" and (solve := factor_cholesky(rates, order, forward=self._forward)):
            yield _Method("cholesky", solve)
        elif method == "cholesky":
            raise ModelError(
                'method="cholesky" needs a reversible chain that is not too ill-conditioned, and '
                'this one is not. Use method="auto" or "lu".'
            )
        elif solve := factor_lu(rates, order, forward=self._forward):
            yield _Method("lu", solve)


def _first_stall_limit(sweeps: GaussSeidel) -> StallLimit:
    depth = sweeps.depth(_DEEP_WITH_DRIFT)
    longer = _JUMPS_PER_ITERATION * _SHALLOW_STALL.grace < depth < _DEEP_WITH_DRIFT
    if longer and sweeps.drift() > _STRONG_DRIFT:
        return _SHALLOW_STALL._replace(grace=depth // _JUMPS_PER_ITERATION)
    return _DEEP_STALL if depth >= _DEEP else _SHALLOW_STALL


def _least_ratio(top: Vector | float, bottom: Vector) -> np.float64:
    return (top / bottom).min() if isinstance(top, np.ndarray) else top / bottom.max()


def too_much_fill(method: str, n: int) -> ModelError:
    return ModelError(
        f'method="{method}" would fill in too much on these {n:,} states to finish in minutes or '
        'to fit in memory. Use method="auto".'
    )
