"""Communicating classes, as solvers need them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.kernels.graphs import graph
from sparsemc.numerics.arrays import Indices, Mask, Vector

#: No solver needs to know by how much a block takes more than these steps an entry, and in all.
_FAR_PER_ENTRY, _FAR_ANYWAY = 1000, 1e7


@dataclass(frozen=True)
class Partition:
    """Classes, numbered so that a transition never leads to a higher number.

    Attributes
    ----------
    label
        The class of each state.
    order, starts
        Class ``c`` holds the states ``order[starts[c]:starts[c + 1]]``, in rising order.
    closed
        Whether each class has neither a transition out nor a leak.
    entries, steps
        The stored entries of each class, and a bound on the steps to eliminate it in that order.
    """

    label: Indices
    order: Indices
    starts: Indices
    closed: Mask
    entries: Vector
    steps: Vector

    @property
    def count(self) -> int:
        return self.closed.size

    @property
    def sizes(self) -> Indices:
        return np.diff(self.starts)

    def members(self, c: int) -> Indices:
        return self.order[self.starts[c] : self.starts[c + 1]]


_partitions: WeakKeyDictionary[SparseRates, Partition] = WeakKeyDictionary()
_single_blocks: WeakKeyDictionary[SparseRates, Partition] = WeakKeyDictionary()


def partition(rates: SparseRates) -> Partition:
    """The communicating classes. Unlike ``csgraph``, this promises their topological order."""
    if rates not in _partitions:
        count = 1
        if not _plainly_irreducible(rates):
            label, work = np.zeros(rates.n, np.uint32), np.empty((5, rates.n), np.uint32)
            count = graph.strong_components(
                rates.rows.indptr, rates.rows.indices, rates.n, 0, label, work
            )
        _partitions[rates] = as_one_class(rates) if count == 1 else grouped(rates, label, count)
    return _partitions[rates]


def _plainly_irreducible(rates: SparseRates) -> bool:
    """Breadth-first searches, which cost a fraction of one depth-first search."""
    if not rates.exit.all():
        return False
    first = np.zeros(rates.n, bool)
    first[0] = True
    if rates.nearest_first(first).size < rates.n:
        return False
    # Where each state is entered from an earlier one, as explorers number them, 0 leads to all.
    indptr, indices, _ = rates.pattern(forward=True)
    entered = (indptr[1:] > indptr[:-1]).all()
    if entered and (indices[indptr[1:-1]] < np.arange(1, rates.n, dtype=np.uint32)).all():
        return True
    return bool(rates.reachable(first, forward=True).all())


def as_one_class(rates: SparseRates) -> Partition:
    """All states as one block, for rates that are known to be irreducible or are treated so."""
    if rates not in _single_blocks:
        enough = _FAR_PER_ENTRY * rates.work + _FAR_ANYWAY
        _single_blocks[rates] = grouped(rates, np.zeros(rates.n, np.uint32), 1, enough)
    return _single_blocks[rates]


def grouped(rates: SparseRates, label: Indices, count: int, enough: float = math.inf) -> Partition:
    """The partition with the given labels (uint32).

    A sole class that takes more than ``enough`` steps counts as dense, unread.
    """
    order = position = np.arange(rates.n, dtype=np.uint32)
    starts = np.array([0, rates.n], np.uint32)
    if count != 1:
        starts, order = np.zeros(count + 2, np.uint32), np.empty(rates.n, np.uint32)
        graph.group(label, starts, order)
        starts = starts[:-1]
        position[order] = position.copy()
    closed = np.full(count, not rates.leak.any())
    entries, steps = np.full(count, float(rates.work)), np.full(count, float(rates.n) ** 3)
    given = (*rates.rows[:2], rates.leak, order, starts, position, float(enough))
    graph.describe_classes(*given, closed, entries, steps, np.empty(rates.n))
    return Partition(label, order, starts, closed, entries, steps)


def closed_classes(rates: Rates, sources: Mask | None = None) -> tuple[Indices, int]:
    """Number the closed classes by their least state. Return each state's, or -1, and the count.

    With ``sources``, only the classes that those states lead to are counted.
    """
    if isinstance(rates, SparseRates) and partition(rates).count == 1:
        return np.zeros(rates.n, np.int32), 1
    among = np.ones(rates.n, bool) if sources is None else rates.reachable(sources, forward=True)
    if not isinstance(rates, SparseRates):
        return _closed_by_searches(rates, among)
    classes = partition(rates)
    least = classes.order[classes.starts[:-1]]
    chosen = np.flatnonzero(classes.closed & among[least])
    number = np.full(classes.count, -1, np.int32)
    number[chosen[np.argsort(least[chosen])]] = np.arange(chosen.size)
    return number[classes.label], chosen.size


def _closed_by_searches(rates: Rates, among: Mask) -> tuple[Indices, int]:
    """Walk down from any state until all that it leads to leads back, and repeat on the rest."""
    label, least = np.full(rates.n, -1, np.int32), []
    open_ = among.copy()
    absorbing = among & (rates.exit == 0)
    if rates.largest(absorbing.any()):
        found = np.flatnonzero(absorbing)
        before, count = rates.count_before(found.size), int(rates.total(found.size))
        label[found] = before + np.arange(found.size)
        places = np.zeros(count, np.int64)
        places[before : before + found.size] = rates.count_before(rates.n) + found
        least = list(rates.total(places))
        open_ &= ~rates.reachable(absorbing, forward=False)
    candidates = open_
    while rates.largest(candidates.any()):
        state = rates.single(np.where(candidates, -rates.exit, -np.inf))
        onward = rates.reachable(state, forward=True)
        back = rates.reachable(state, forward=False)
        candidates = onward & ~back
        if not rates.largest(candidates.any()):
            label[onward] = len(least)
            before = rates.count_before(rates.n)
            first = before + int(np.argmax(onward)) if onward.any() else 2**62
            least.append(-rates.largest(-first))
            candidates = open_ = open_ & ~back
    if len(least) > 1:
        rank = np.append(np.argsort(np.argsort(least)), -1).astype(np.int32)
        label = rank[label]
    return label, len(least)
