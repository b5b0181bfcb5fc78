"""The communicating classes of a chain, their order and their periods."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import Chain
from sparsemc.core.parts import ChainParts, read_only
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices
from sparsemc.queries.evaluator import built

if TYPE_CHECKING:
    import networkx

    from sparsemc.building.model import Model


def classify(chain: Chain | Model) -> Classification:
    """Find the communicating classes of a chain, ordered by their least state.

    Parameters
    ----------
    chain : CTMC, DTMC or Model
        A finite chain, or a model of one.

    Returns
    -------
    Classification
        It has ``classes``, ``closed``, ``transient``, ``class_of``, ``irreducible``, ``periods``
        and ``graph``.

    Examples
    --------
    >>> import sparsemc as smc
    >>> found = smc.classify(smc.DTMC([[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]]))
    >>> found.closed[0], found.periods
    (array([1, 2]), [1, 2])
    """
    if not isinstance(parts := built(chain), ChainParts):
        raise ModelError("classify needs a finite chain. Pass chain.truncated(levels).")
    return Classification(parts)


class _Classes(Sequence[Indices]):
    """Arrays of states, cut from one array on demand, as there can be millions."""

    def __init__(self, states: Indices, first: Indices, last: Indices) -> None:
        self._states, self._first, self._last = read_only(states), first, last

    def __len__(self) -> int:
        return self._first.size

    @overload
    def __getitem__(self, at: int) -> Indices: ...
    @overload
    def __getitem__(self, at: slice) -> Sequence[Indices]: ...
    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return _Classes(self._states, self._first[at], self._last[at])
        return self._states[self._first[at] : self._last[at]]

    def __iter__(self) -> Iterator[Indices]:
        return (self._states[a:b] for a, b in zip(self._first, self._last, strict=True))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence):
            return NotImplemented
        return len(self) == len(other) and all(map(np.array_equal, self, other))

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) <= 20 else f"<{len(self):,} classes>"


class Classification:
    """The result of ``classify``.

    Attributes
    ----------
    classes, closed
        All classes, and those that no transition leaves: sequences of arrays of state indices.
    transient
        The states outside the closed classes.
    class_of
        The index in ``classes`` of each state's class.
    """

    def __init__(self, chain: ChainParts) -> None:
        from scipy.sparse.csgraph import connected_components

        self._chain, self._moves = chain, chain.rates.assembled().matrix
        count, found = connected_components(self._moves, connection="strong")
        least = np.unique(found, return_index=True)[1]
        self._roots = np.sort(least)
        self.class_of: Indices = read_only(np.searchsorted(self._roots, least)[found])
        source, destination = self._ends(self.class_of.astype(np.int32))
        crossing = source != destination
        links = np.ones(np.count_nonzero(crossing), bool), (source[crossing], destination[crossing])
        self._links = sp.csr_array(links, shape=(count, count))
        self._closed = np.diff(self._links.indptr) == 0
        order = np.argsort(self.class_of, kind="stable")
        self._sizes = np.bincount(self.class_of)
        last = np.cumsum(self._sizes)
        first = last - self._sizes
        self.classes: Sequence[Indices] = _Classes(order, first, last)
        self.closed: Sequence[Indices] = _Classes(order, first[self._closed], last[self._closed])
        self.transient: Indices = read_only(np.flatnonzero(~self._closed[self.class_of]))

    def _ends(self, per_state: Indices) -> tuple[Indices, Indices]:
        """The value at the source and at the destination of each transition."""
        return np.repeat(per_state, np.diff(self._moves.indptr)), per_state[self._moves.indices]

    @property
    def irreducible(self) -> bool:
        """Whether every state leads to every other."""
        return len(self.classes) == 1

    @cached_property
    def periods(self) -> list[int]:
        """The period of each class: 1 in a CTMC, and 0 for a DTMC's state that cannot recur."""
        from scipy.sparse.csgraph import dijkstra

        if self._chain.kind == "ctmc":
            return [1] * len(self.classes)
        source, destination = self._ends(self.class_of)
        inside = source == destination
        within = self._moves.copy()
        within.data = inside.astype(np.float64)
        within.eliminate_zeros()
        # The period divides level[i] + 1 - level[j] on each transition, and is the greatest to.
        level = dijkstra(within, indices=self._roots, unweighted=True, min_only=True)
        before, after = self._ends(level.astype(np.int64))
        periods = np.zeros(len(self.classes), np.int64)
        np.gcd.at(periods, source[inside], (before + 1 - after)[inside])
        periods[self.class_of[self._chain.loops > 0]] = 1
        return periods.tolist()

    @cached_property
    def graph(self) -> networkx.DiGraph:
        """The acyclic graph of classes. Node ``c`` has ``states``, ``size`` and ``closed``."""
        import networkx

        graph = networkx.DiGraph()
        facts = zip(self.classes, self._sizes.tolist(), self._closed.tolist(), strict=True)
        graph.add_nodes_from(
            (c, {"states": states, "size": size, "closed": closed})
            for c, (states, size, closed) in enumerate(facts)
        )
        graph.add_edges_from(np.transpose(self._links.nonzero()).tolist())
        return graph

    def __repr__(self) -> str:
        return (
            f"<Classification: {len(self.classes):,} classes, {len(self.closed):,} of them closed; "
            f"{self.transient.size:,} transient states>"
        )
