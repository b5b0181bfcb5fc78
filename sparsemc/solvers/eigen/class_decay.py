"""The communicating classes of a leaking chain that decay slowest.

A class's decay rate is the least eigenvalue of ``A = -Q`` on it, where all that leaves the class
counts as leak. For any ``h > 0``, it lies between the least and the greatest entry of ``A h / h``
(Collatz and Wielandt). That rules most classes out before any is solved on its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsemc.core.classes import Partition, partition
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.rows import Rows
from sparsemc.kernels.compensated import grouped_sums
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.solvers.eigen.perron import Mode, estimate_mode
from sparsemc.solvers.linear.methods import gth

#: Classes whose decay rates agree to this share are taken to decay alike.
_TIE = 1e-11
#: Bounds that agree to this share give a class's rate.
_NARROW = 1e-13
#: Up to so many classes are solved one by one. More are first iterated on together.
_FEW_CLASSES = 4
_MOST_ITERATIONS = 200


def sources(rows: Rows) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(rows.indptr.size - 1), np.diff(rows.indptr))


def selected(rows: Rows, kept: Mask) -> Rows:
    """The matrix of the stored entries ``kept``."""
    indptr = np.append(0, np.cumsum(kept))[rows.indptr].astype(np.uint32)
    return Rows(indptr, rows.indices[kept], rows.data[kept])


def within_classes(rates: SparseRates) -> SparseRates:
    """The same rates, with every transition between two classes turned into leak."""
    classes = partition(rates)
    if classes.count == 1:
        return rates
    rows, source = rates.rows, sources(rates.rows)
    inside = classes.label[source] == classes.label[rows.indices]
    leak = rates.leak.copy()
    low = np.zeros(rates.n) if rates.leak_low is None else rates.leak_low.copy()
    grouped_sums(source[~inside], rows.data[~inside], leak, low)
    terms = int(np.diff(rows.indptr).max()) + 2
    return rates._derived(selected(rows, inside), rates.exit, leak, low, terms)


@dataclass(frozen=True)
class DecayingClass:
    """A class's states, the rates among them, and an estimate of its slowest mode."""

    states: Indices
    rates: SparseRates
    mode: Mode


class ClassDecay:
    """Estimates of the least decay rate, ``rate``, and of the classes that have it, ``slowest``.

    For a ``discrete`` chain, a rate is ``1 - rho`` with the spectral radius ``rho``.
    """

    def __init__(self, rates: SparseRates, request: Request, *, discrete: bool) -> None:
        self._rates, self._request, self._discrete = rates, request, discrete
        self.classes: Partition = partition(rates)
        self._solved: dict[int, DecayingClass] = {}
        blocks = within_classes(rates)
        # A class decays at least at its least leak, and at most at its least exit rate.
        least, most = (self._each(np.minimum, values) for values in (blocks.leak, rates.exit))
        self._narrow(blocks, least, most)
        np.minimum(least, most, out=least)  # Rounding may have crossed them.
        self.rate = float(most.min())
        for c in sorted(np.flatnonzero(self._open(least, most)).tolist(), key=least.__getitem__):
            if least[c] > self._tied(self.rate):
                break
            least[c] = min(self.solved(c).mode.rate, most[c])
            self.rate = min(self.rate, least[c])
        self.slowest: Mask = least <= self._tied(self.rate)

    def solved(self, c: int) -> DecayingClass:
        if c not in self._solved:
            states = self.classes.members(c)
            rates = self._rates.among(states)
            self._solved[c] = DecayingClass(states, rates, estimate_mode(rates, self._request))
        return self._solved[c]

    def _each(self, pick: np.ufunc, values: Vector) -> Vector:
        """The least or the greatest of ``values`` in each class."""
        return pick.reduceat(values[self.classes.order], self.classes.starts[:-1].astype(np.intp))

    def _tied(self, rate: float) -> float:
        """The greatest rate that counts as equal to ``rate``, which in a DTMC may be near 1."""
        return rate + _TIE * (min(max(1 - rate, 0.0), rate) if self._discrete else rate)

    def _open(self, least: Vector, most: Vector) -> Mask:
        """The classes that could be the slowest, and whose rate the bounds do not give."""
        wide = (self.classes.sizes > 1) & (most - least > _NARROW * most)
        return wide & (least <= self._tied(float(most.min())))

    @np.errstate(all="ignore")
    def _narrow(self, blocks: SparseRates, least: Vector, most: Vector) -> None:
        """Tighten the bounds by inverse iteration on all the small open classes at once."""
        chosen = self._open(least, most) & gth.cheap(self.classes)
        if np.count_nonzero(chosen) <= _FEW_CLASSES:
            return
        part = blocks.restrict(chosen[self.classes.label])
        small = part.rates.assembled()
        factors = gth.Elimination(small, partition(small), self._request)
        h = np.ones(blocks.n)
        for _ in range(_MOST_ITERATIONS):
            after = part.put(factors.solve(part.take(h), forward=False)[0], np.ones(blocks.n))
            chosen &= self._each(np.minimum, np.minimum(h, after)) > UNDERFLOW
            chosen &= self._each(np.maximum, after) < 1 / UNDERFLOW
            np.maximum(least, self._each(np.minimum, h / after), out=least, where=chosen)
            np.minimum(most, self._each(np.maximum, h / after), out=most, where=chosen)
            if np.count_nonzero(chosen & self._open(least, most)) <= _FEW_CLASSES:
                return
            h = after / self._each(np.maximum, after)[self.classes.label]
            h[~chosen[self.classes.label]] = 1.0
