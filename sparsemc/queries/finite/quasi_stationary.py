"""The law of a chain that has survived for a long time."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemc.core.classes import closed_classes, partition
from sparsemc.core.parts import ChainParts
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.result import Result
from sparsemc.core.selection import initial_law
from sparsemc.errors import ModelError
from sparsemc.kernels.graphs import graph
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.queries.finite.closed import finish_law
from sparsemc.solvers.eigen.class_decay import ClassDecay, DecayingClass, within_classes
from sparsemc.solvers.eigen.downstream_mode import (
    continue_mode,
    decay_certificate,
    solve_in_proportion,
)
from sparsemc.solvers.eigen.perron import ProvedMode, enclose_mode, enclose_state, estimate_mode
from sparsemc.solvers.linear.goal import Goal, Solution
from sparsemc.solvers.linear.methods import gth

#: An estimated law is given this many times the last change of its iteration as its error.
_CAUTION, _LEAST_CHANGE = 10.0, 1e-14
#: Later classes magnify the error of the decay rate. This tolerance gets its narrowest enclosure.
_TIGHT = 5e-11


def quasi_stationary(chain: ChainParts, request: Request) -> Result:
    """The long-run average law, given no entry to a closed class."""
    whole = chain.rates.assembled()
    start = initial_law(chain)
    alive = whole.reachable(start > 0, forward=True) & (closed_classes(whole)[0] < 0)
    if not alive.any():
        raise ModelError(
            "A quasi-stationary law needs states outside the closed classes, and the start leads "
            "to none. Make the failed states absorbing, or ask for the stationary law."
        )
    if chain.kind == "dtmc":
        _require_cycle(whole, alive, chain.loops)
    part = whole.restrict(alive)
    survivors = _Survivors(part.rates.assembled(), request, chain)
    with np.errstate(all="ignore"):  # A law beyond the range of doubles gets an infinite error.
        found, proved = survivors.law(part.take(start))
    rate = survivors.rate
    if chain.kind == "dtmc":
        rate = _discrete_rate(rate, whole, part.put(found.x, np.zeros(whole.n)), chain.loops)
    request.stats["decay_rate"] = float(rate)
    x, error = (part.put(values, np.zeros(whole.n)) for values in (found.x, found.error))
    return finish_law(chain, Solution(x, error, found.method), request, proved=proved)


def _require_cycle(rates: SparseRates, alive: Mask, loops: Vector) -> None:
    classes = partition(rates)
    if not ((classes.sizes[classes.label] > 1) | (loops > 0))[alive].any():
        raise ModelError(
            "This DTMC enters a closed class within a fixed number of steps, so it has no "
            "quasi-stationary law. Ask for its transient law instead."
        )


def _discrete_rate(loss: float, rates: SparseRates, law: Vector, loops: Vector) -> float:
    """``-log(rho)`` for ``rho = 1 - loss``; a small ``rho`` is summed without cancelling."""
    if loss < 0.5:
        return -math.log1p(-loss)
    return -math.log(float(law @ (loops + rates.flow((law > 0).astype(float), forward=False))))


class _Survivors:
    """The states that the start leads to outside the closed classes."""

    def __init__(self, rates: SparseRates, request: Request, chain: ChainParts) -> None:
        self._rates, self._request, self._discrete = rates, request, chain.kind == "dtmc"
        self._entrywise = request.entrywise(chain.n_states)
        self._decay = decay = ClassDecay(rates, request, discrete=self._discrete)
        self._classes, self._slowest, self.rate = decay.classes, decay.slowest, decay.rate

    def law(self, start: Vector) -> tuple[Solution, bool]:
        """The limit, and whether it is proved.

        A path through ``k`` slowest classes survives like ``t**(k - 1) * exp(-rate * t)``, so
        only the ends of the paths with the most of them count.
        """
        classes, slowest = self._classes, self._slowest
        depth = slowest.astype(np.int64)
        indptr, indices, _ = self._rates.rows
        graph.count_on_paths(indptr, indices, classes.label, classes.order, slowest, depth)
        last = np.flatnonzero(slowest & (depth == depth.max()))
        if last.size == 1 and (found := self._enclose(self._decay.solved(last[0]))):
            return found
        estimate = self._estimate(start, depth)
        if last.size == 1:  # Only a tie excuses an estimate.
            return replace(estimate, error=np.full(start.size, math.inf)), False
        return estimate, False

    def _enclose(self, own: DecayingClass) -> tuple[Solution, bool] | None:
        rates, request = self._rates, self._request
        inside = np.zeros(rates.n, bool)
        inside[own.states] = True
        part = rates.restrict(rates.reachable(inside, forward=True))
        onward, inside = part.rates.assembled(), part.take(inside)
        weights = None if self._entrywise else np.ones(onward.n)
        goal = Goal(0.9 * float(request.allowed(1.0)), 0.0, (weights,))
        routes = [self._all_at_once]
        if not inside.all():
            small = request.method in ("auto", "gth") and gth.cheap(partition(onward)).all()
            routes.insert(0 if small else 1, self._class_by_class)
        found, least = None, math.inf
        for route in routes:
            attempt = route(own, onward, inside, goal)
            if attempt and (excess := goal.excess(onward, attempt.law)) <= least:
                found, least = attempt, excess
            if least <= 1:
                break
        if found is None:
            return None
        self.rate = found.rate
        x, error = (part.put(v, np.zeros(rates.n)) for v in (found.law.x, found.law.error))
        tied = np.count_nonzero(self._slowest) > 1
        if not tied and not self._decay_faster(~part.keep, found.above):
            return None
        return Solution(x, error, found.law.method), not tied

    def _all_at_once(
        self, own: DecayingClass, onward: SparseRates, inside: Mask, goal: Goal
    ) -> ProvedMode | None:
        """The mode on ``onward``, where ``own`` has the states ``inside``, from its residuals."""

        def attempt(score: Vector) -> ProvedMode | None:
            state = int(np.flatnonzero(inside)[np.argmax(score)])
            return enclose_mode(onward, inside, state, own.mode.rate, goal, self._request)

        found = attempt(own.mode.vector)
        if found is None or goal.excess(onward, found.law) > 1:
            # The likeliest state of paths that survive for ever gives the best conditioning.
            found = attempt(own.mode.vector * self._right_mode(own)) or found
        return found

    def _class_by_class(
        self, own: DecayingClass, onward: SparseRates, inside: Mask, goal: Goal
    ) -> ProvedMode | None:
        """The same from the mode of ``own`` alone, which suits many classes in a row."""
        found: ProvedMode | None
        if own.rates.n == 1:
            # A DTMC's self-loop was given too, and is 1 less the exit only up to rounding.
            found = enclose_state(own.rates, own.rates.exit_rounding * self._discrete)
        else:
            tight = Goal(min(goal.rtol / 8, _TIGHT), 0.0)
            found = self._all_at_once(own, own.rates, np.ones(own.rates.n, bool), tight)
        if found is None or (law := continue_mode(onward, inside, found, self._request)) is None:
            return None
        return replace(found, law=law)

    def _right_mode(self, own: DecayingClass) -> Vector:
        return estimate_mode(own.rates, self._request, forward=False).vector

    def _decay_faster(self, others: Mask, rate: float) -> bool:
        """Whether the states ``others`` provably decay faster than ``rate``, class by class."""
        if not others.any():
            return True
        blocks = within_classes(self._rates.restrict(others).rates.assembled())
        return decay_certificate(blocks.shifted(rate), self._request) is not None

    def _estimate(self, start: Vector, class_depth: Indices) -> Solution:
        """The leading term of ``start (-Q - rate + e)**-1`` as ``e`` falls to 0.

        Each slowest class acts as one state, entered through its right mode and left through its
        left one. Only transitions on paths with the most such classes contribute.
        """
        from scipy.sparse.linalg import splu

        rates, classes = self._rates, self._classes
        slow, depth = self._slowest[classes.label], class_depth[classes.label]
        node, leaving, entering = np.arange(rates.n), np.ones(rates.n), np.ones(rates.n)
        change = _LEAST_CHANGE
        for c in np.flatnonzero(self._slowest & (classes.sizes > 1)).tolist():
            own = self._decay.solved(c)
            right, left = self._right_mode(own), own.mode.vector
            node[own.states], leaving[own.states] = own.states[0], left
            entering[own.states] = right / (left @ right or 1.0)
            # A mode that underflows has lost the states that may set its rate.
            change = max(change, own.mode.change if min(left.min(), right.min()) > UNDERFLOW else 1)
        edges = rates.matrix.tocoo()
        used = depth[edges.col] == depth[edges.row] + slow[edges.col]
        i, j = edges.row[used], edges.col[used]
        moves = sp.csc_array(
            (leaving[i] * edges.data[used] * entering[j], (node[j], node[i])), edges.shape
        )
        diagonal = np.where(slow, self.rate, rates.exit - self.rate)
        b = np.bincount(node, start * entering * (depth == slow), rates.n).astype(float)
        found: Solution | None = None
        with contextlib.suppress(RuntimeError):  # Singular in doubles.
            z = splu(sp.diags_array(diagonal, format="csc") - moves).solve(b)
            found = Solution(z, np.zeros(rates.n), "lu")
        if found is None or not 0 < found.x.sum() < math.inf:
            single = (classes.sizes[self._slowest] == 1).all()
            tail_weight = (rates.exit_rounding if single else _LEAST_CHANGE) * self.rate
            found = solve_in_proportion(moves.T, diagonal, b, tail_weight, self._request)
        if found is None:
            return Solution(start / start.sum(), np.full(rates.n, math.inf), "lu")
        law, error = (v[node] * leaving * (depth == depth.max()) for v in (found.x, found.error))
        total = law.sum()
        return Solution(law / total, (_CAUTION * change * law + 2 * error) / total, found.method)
