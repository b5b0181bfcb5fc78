"""Find the states that rules reach, across the ranks, and number them as one machine does.

The search goes breadth first, a level at a time. Each level is shared out in order, so its jumps
are listed in the order of one machine's search. A hash of a state names the rank that keeps it in
a table, and so can tell which jump met it first. At the end the states are shared out in runs of
their numbers, which keeps most transitions within a rank, and each rank makes its own rows.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse as sp

from sparsemc.building.linked_rules import LinkedRules
from sparsemc.building.search.breadth_first import require_at_most
from sparsemc.building.search.state_table import StateTable
from sparsemc.building.search.successors import Jumps, Successors
from sparsemc.core import memory
from sparsemc.distributed import faults, slices
from sparsemc.distributed.building.storing import RowStore
from sparsemc.distributed.rates.stored_rates import StoredRates
from sparsemc.distributed.world import Shares, return_memory, world
from sparsemc.numerics.arrays import Indices, Vector

#: An odd multiplier from splitmix64. It is not the table's own, whose slots would then crowd.
_MIX = np.uint64(0xBF58476D1CE4E5B9)
#: A table grows by this factor, and takes at most so many bytes of slots for each state.
_GROWTH, _SLOT_BYTES = 1.3, 16
#: Of a large chain, the hash gives no rank more than this many times its share.
_SURPLUS = 1.01


class _Route:
    """Takes packed states to the ranks that keep them, and brings an answer back for each."""

    def __init__(self, states: Indices) -> None:
        size, mixed = world().size, np.zeros(len(states), np.uint64)
        for word in states.T.view(np.uint64):
            mixed = (mixed ^ word) * _MIX
            mixed ^= mixed >> np.uint64(32)
        keepers = (mixed % np.uint64(size)).astype(np.min_scalar_type(size))
        self._order = np.argsort(keepers, kind="stable")
        self._ends = np.cumsum(np.bincount(keepers, minlength=size))[:-1]
        arrived = self._sent(states)
        self._arrived_ends = np.cumsum([len(part) for part in arrived])[:-1]
        #: The states that this rank keeps, in the order of their senders.
        self.states = np.concatenate(arrived)

    def _sent(self, values: Indices) -> list[Indices]:
        return world().exchange(np.split(values[self._order], self._ends))

    def along(self, values: Indices) -> Indices:
        """Send a value after each state."""
        return np.concatenate(self._sent(values))

    def back(self, answers: Indices) -> Indices:
        returned = np.concatenate(world().exchange(np.split(answers, self._arrived_ends)))
        in_order = np.empty_like(returned)
        in_order[self._order] = returned
        return in_order


def _make_room(table: StateTable, more: int) -> None:
    if table.count + more > len(table.states):
        capacity = int(_GROWTH * table.count) + more
        size = (_SLOT_BYTES + 8 * table.states.shape[1]) * (capacity - table.count)
        memory.require(size, "Exploring further", "Make the model smaller, or use more machines.")
        table.reserve(capacity)


def _unseen(table: StateTable, states: Indices) -> Indices:
    """Those of this rank's ``states`` that no table holds, and that none has before them."""
    route, newest = _Route(states), table.count - 1
    _make_room(table, len(route.states))
    highest = np.maximum.accumulate(np.append(newest, table.number(route.states)))
    return states[route.back(highest[1:] > highest[:-1])]


def _jumps(successors: Successors, states: Indices) -> Jumps:
    with faults.alone():
        return successors(states)


def explore(model: LinkedRules, starts: Indices, max_states: int) -> tuple[Shares, Indices]:
    """How the states are shared out, and this rank's in packed form."""
    ranks, successors = world(), model.successors()
    table, met = StateTable(model.encoding.words), starts[: 0 if ranks.rank else None]
    runs, count = [], 0
    while True:
        fresh = _unseen(table, met)
        counts = ranks.comm.allgather(len(fresh))
        if not any(counts):
            break
        level = Shares.even(sum(counts))
        states = np.concatenate(ranks.exchange(level.cut(fresh, sum(counts[: ranks.rank]))))
        runs.append((count + level.own.start, states))
        require_at_most(max_states, count := count + level.count, model.encoding)
        met = _jumps(successors, states).targets
    del table
    shares = Shares.even(count)
    return shares, _in_runs(runs, shares)


def _in_runs(runs: list[tuple[int, Indices]], shares: Shares) -> Indices:
    """Move states, given with the number of the first of each run, to the ranks of ``shares``."""
    parts: list[list[tuple[int, Indices]]] = [[] for _ in shares.starts[1:]]
    for first, states in runs:
        for rank, piece in enumerate(shares.cut(states, first)):
            if len(piece):
                parts[rank].append((max(first, shares.starts[rank]), piece))
    arrived = dict(itertools.chain.from_iterable(world().exchange(parts)))
    return np.concatenate([runs[0][1][:0], *(arrived[first] for first in sorted(arrived))])


def store_rules(model: LinkedRules, shares: Shares, states: Indices) -> tuple[StoredRates, Vector]:
    """The rates and the self-loops of this rank's ``states``."""
    own, successors = shares.own, model.successors()
    firsts = range(0, world().largest(len(own)), slices.BATCH)
    table, numbers = _directory(states, own, firsts)
    return_memory()
    describe = model.encoding.describe
    rows = RowStore(shares, model.discrete, lambda i: describe(states[i - own.start]))
    for first in firsts:
        batch = own[first : first + slices.BATCH]
        jumps = _jumps(successors, states[first : first + slices.BATCH])
        route = _Route(jumps.targets)
        columns = route.back(numbers[table.number(route.states)])
        with faults.alone():
            if batch:
                arrays = jumps.rates, columns, np.append(0, jumps.ends)
                rows.add(batch, sp.csr_array(arrays, shape=(len(batch), shares.count)))
    del table, numbers
    return_memory()
    return rows.finish()


def _directory(states: Indices, own: range, firsts: range) -> tuple[StateTable, Indices]:
    """The states that this rank keeps, and the number in the chain of each."""
    table, numbers = StateTable(states.shape[1]), []
    _make_room(table, int(_SURPLUS * len(own)))
    for first in firsts:
        route, batch = _Route(states[first : first + slices.BATCH]), own[first:][: slices.BATCH]
        _make_room(table, len(route.states))
        table.number(route.states)
        numbers.append(route.along(np.arange(batch.start, batch.stop)))
    return table, np.concatenate(numbers)


def earnings(model: LinkedRules, reward: str, states: Indices) -> Vector:
    """What each state and its jumps earn per unit time or step. No message is sent."""
    successors, earned = model.successors(reward), np.zeros(len(states))
    if reward in model.rewards:
        earned += model.values(model.rewards[reward], states)
    for batch in slices.batches(range(len(states))):
        at = slice(batch.start, batch.stop)
        jumps = successors(states[at])
        indptr = np.append(0, jumps.ends)
        earned[at] = slices.row_totals(indptr, jumps.rates, jumps.amounts, earned[at])
    return earned
