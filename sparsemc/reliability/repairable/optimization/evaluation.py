"""The long-run gain and the bias of a policy from every working state.

Both are found on the nodes, where a restart law is a state that is left at a nominal rate and
whose time does not count. With ``duration`` 1 in working states and 0 in laws, each closed class
has the gain ``mean(reward) / mean(duration)``, and the bias solves

    Q h = gain * duration - reward.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemc.core.classes import closed_classes
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability.figures import rates_of
from sparsemc.reliability.repairable.compiled import Compiled, pointing
from sparsemc.solvers.linear.gain import solve_gain
from sparsemc.solvers.linear.system import System

#: Closed classes up to this size are solved all at once, by their cycles from one state. Larger
#: ones go to the engine one by one, which finds its own way.
_SMALL_CLASS = 64


@dataclass(frozen=True)
class _Closed:
    """The gain of each closed class, and the bias on the nodes where it is ``known`` so far."""

    gains: Bounded
    bias: Vector
    known: Mask


class Evaluation:
    """``gains`` and ``bias`` are those of an entry to each working state."""

    def __init__(self, compiled: Compiled, request: Request) -> None:
        process, m = compiled.process, compiled.process.m
        self._compiled, self._request = compiled, request
        jumps = sp.vstack([compiled.node_jumps, process.fastest * compiled.law_jumps], format="csr")
        live = np.append(~compiled.critical, np.ones(compiled.n - m, bool))
        self._part = rates_of(jumps).restrict(live)
        self._rates = self._part.rates.assembled()
        tolls = compiled.tolls[:, 0]
        repairs = compiled.costs[m:] + np.pad(tolls, (0, compiled.n - m))[compiled.targets[m:]]
        earned = process.income - process.moves @ tolls - process.failing @ repairs
        self._reward = self._part.take(
            np.append(earned, -process.fastest * (compiled.laws @ tolls))
        )
        self._duration = self._part.take((np.arange(compiled.n) < m).astype(float))
        self._label, self.n_classes = closed_classes(self._rates)

    @property
    def gains(self) -> Bounded:
        return self._node_gains[self._landing]

    @cached_property
    def bias(self) -> Vector:
        closed = self._closed
        b = self._reward - self._node_gains.value * self._duration
        bias = self._extended(closed.bias, closed.known, b).value
        return bias[self._landing] - self._compiled.tolls[:, 0]

    @cached_property
    def _landing(self) -> Indices:
        return (np.cumsum(self._part.keep) - 1)[self._compiled.landing]

    @cached_property
    def _node_gains(self) -> Bounded:
        gains = self._closed.gains
        own, closed = gains[self._label], self._label >= 0
        if self.n_classes == 1:
            return own
        # Elsewhere the gain is a mean of those of the classes, so it inherits at most their error.
        passing = self._extended(own.value, closed, 0.0)
        height = np.abs(gains.value).max() * self._rates.rounding(forward=False)
        return passing.widened(np.max(gains.error) + height).where(closed, own)

    def _extended(self, values: Vector, known: Mask, b: Vector | float) -> Bounded:
        """The solution of ``-Q x = b`` outside ``known``, where it is ``values``."""
        values = np.where(known, values, 0.0)
        return self._solved(~known, b, values, self._request, forward=False)

    def _solved(
        self, unknown: Mask, b: Vector | float, values: Vector, request: Request, *, forward: bool
    ) -> Bounded:
        """Solve for the ``unknown`` nodes, given ``values`` at the others and 0 at those."""
        errors = np.zeros(values.size)
        if unknown.any():
            part, inflow = self._rates.restrict(unknown), self._rates.flow(values, forward=forward)
            found = System(part.rates, request, forward=forward).solve(part.take(b + inflow))
            part.put(found.x, values)
            part.put(found.error, errors)
        return Bounded(values, errors)

    @cached_property
    def _closed(self) -> _Closed:
        label = self._label
        sizes = np.bincount(label[label >= 0])
        small = (label >= 0) & (sizes[label] <= _SMALL_CLASS)
        closed = self._by_cycles(small)
        for c in np.flatnonzero(sizes > _SMALL_CLASS):
            members = label == c
            gain, closed.bias[members] = self._by_engine(members)
            closed.gains[c] = gain
            closed.known[members] = True
        return closed

    def _by_cycles(self, small: Mask) -> _Closed:
        """The time in each node between two visits to the first of its class is its weight."""
        n, nodes = small.size, np.flatnonzero(small)
        labels = self._label[nodes]
        firsts = np.zeros(n, bool)
        firsts[nodes[np.unique(labels, return_index=True)[1]]] = True
        request = self._request.within(1e-12, 0.0)
        times = self._solved(small & ~firsts, 0.0, firsts * 1.0, request, forward=True)[nodes]
        by_class = pointing(labels, self.n_classes).T.tocsr()
        gains = (times * self._reward[nodes]).weighted(by_class)
        gains /= (times * self._duration[nodes]).weighted(by_class)
        # The bias is 0 in each class's likeliest node, from which it is best conditioned.
        order = np.lexsort((-times.value, labels))
        known = np.zeros(n, bool)
        known[nodes[order[np.unique(labels[order], return_index=True)[1]]]] = True
        return _Closed(gains, np.zeros(n), known)

    def _by_engine(self, members: Mask) -> tuple[Bounded, Vector]:
        rates, duration = self._rates.restrict(members).rates, self._duration[members]
        earned = solve_gain(rates, self._reward[members], self._request)
        gain = Bounded(earned.value, earned.error)
        if duration.all():
            return gain, earned.bias
        spent = solve_gain(rates, duration, self._request)
        gain /= Bounded(spent.value, spent.error)
        return gain, earned.bias - gain.value * spent.bias
