"""Find the states that rules reach, breadth first, and the rates among them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparsemc.building.search.packing import StateEncoding
from sparsemc.building.search.scouting import least_states
from sparsemc.building.search.state_table import StateTable
from sparsemc.building.search.successors import Successors
from sparsemc.core import memory
from sparsemc.core.rates import SparseRates
from sparsemc.core.rows import Rows
from sparsemc.core.validation import MAX_ENTRIES
from sparsemc.errors import ModelError
from sparsemc.kernels import rule_machine, state_search
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Indices

#: Successors that are listed before they are looked up: enough to overlap the cache misses.
_BATCH_JUMPS = 2048
#: Inner-loop steps in one compiled call, so that Ctrl-C is felt within a fraction of a second.
_STEPS_PER_CALL = 100_000_000
#: The steps of numbering, sorting and storing a jump. A state's own take as long as four jumps'.
_STEPS_PER_JUMP = 8
#: Arrays grow in place where the system allows it, so that small steps cost little.
_GROWTH = 1.3
#: A state's row pointer, exit rate, self-loop and hash slots; and a jump's index and rate.
_STATE_BYTES, _JUMP_BYTES = 36, 12
#: Waiting states whose jumps are counted to foresee the size of the chain, and from when on.
_SAMPLE, _FORESEE_ABOVE = 256, 2**18
#: States from which on a model may be a runaway, and scouting costs little beside the search.
_SCOUT_ABOVE = 2**19


def require_at_most(max_states: int, count: int, encoding: StateEncoding) -> None:
    """Refuse a model that is known to have ``count`` states, if those are too many."""
    if count > max_states:
        raise ModelError(
            f"The model has more than max_states = {max_states:,} states {encoding.extent()}. "
            "Make it smaller, or raise max_states."
        )


class Search:
    """The search from ``seeds``, which get the first numbers, in their order.

    ``table.count`` states are known, and ``done`` have their rows.
    """

    def __init__(self, successors: Successors, seeds: Indices, max_states: int) -> None:
        self._successors, self._max_states = successors, max_states
        self._room = successors.room(_BATCH_JUMPS)
        self.table = StateTable(successors.encoding.words)
        self.table.reserve(len(seeds))
        self.table.number(seeds)
        self._rows = Rows(np.zeros(1, np.uint32), np.empty(0, np.uint32), np.empty(0))
        self._exit, self.loops = np.empty(0), np.empty(0)
        self._done = 0
        #: The states that scouting has counted, once it has run.
        self._scouted = 0

    def run(self) -> SparseRates:
        """Search to the end. ``table.states`` and ``loops`` then have a row for each state."""
        work = self._successors.work + _STEPS_PER_JUMP * (self._successors.n_rules + 4)
        # How large the chain is shows only on the way, so the interpreter gets a first share.
        share = jit.COMPILE_ABOVE // (work * self._successors.multiple)
        self._advance(state_search.search.sized(0), share)
        while self._done < self.table.count:
            self._advance(state_search.search.compiled, self._done + 1 + _STEPS_PER_CALL // work)
        self._resize_states(self._done)
        self._resize_jumps(int(self._rows.indptr[-1]))
        self.table.states.resize((self._done, self.table.states.shape[1]), refcheck=False)
        return SparseRates(self._rows, self._exit)

    def _advance(self, search: Callable[..., tuple[int, int, int]], stop: int) -> None:
        table = self.table
        while self._done < min(stop, table.count):
            self._make_room()
            done, count, outcome = search(
                *self._successors.machine,
                *self._room,
                np.empty(self._room.rates.size, np.int32),
                table.slots,
                table.states,
                *self._rows,
                self._exit,
                self.loops,
                self._done,
                table.count,
                stop,
            )
            self._done, table.count = int(done), int(count)
            self._check_count()
            if outcome != rule_machine.FINISHED:
                self._room = self._successors.enlarged(self._room, outcome, table.states[done])

    @property
    def _least(self) -> int:
        """The number of states that the model is known to have."""
        return max(self.table.count, self._scouted)

    def _check_count(self) -> None:
        """Refuse a model that has too many states, as soon as that can be shown."""
        if not self._scouted and _SCOUT_ABOVE < self.table.count <= self._max_states:
            self._scouted = least_states(self._successors, self.table.states[0], self._max_states)
            if self._scouted <= self._max_states:
                self._require(self._scouted, self._scouted)
        require_at_most(self._max_states, self._least, self._successors.encoding)

    def _make_room(self) -> None:
        """Grow whatever the next batch might not fit in."""
        batch, count = self._room.rates.size, self.table.count
        jumps = int(self._rows.indptr[self._done])
        if count + batch > self._exit.size:
            capacity = min(int(_GROWTH * count), self._max_states) + 2 * batch
            self._require(capacity, jumps + self._waiting_jumps())
            self.table.reserve(capacity)
            self._resize_states(capacity)
        if jumps + batch > self._rows.data.size:
            capacity = max(min(int(_GROWTH * jumps) + batch, MAX_ENTRIES), jumps + batch)
            self._require(self._exit.size, capacity)
            self._resize_jumps(capacity)

    def _waiting_jumps(self) -> int:
        """About how many jumps the states without a row will add, judged by a sample of them."""
        waiting = self.table.count - self._done
        if waiting < _FORESEE_ABOVE:
            return 0
        sample = self.table.states[self._done : self.table.count : waiting // _SAMPLE].copy()
        jumps = self._successors(sample)
        distinct = np.unique(np.column_stack([jumps.sources, jumps.targets]), axis=0)
        return waiting * len(distinct) // len(sample)

    def _require(self, states: int, jumps: int) -> None:
        """Refuse to go on unless so many states and jumps in all can be stored."""
        what = f"The model has at least {self._least:,} states {self._successors.encoding.extent()}"
        fix = "Make it smaller, or build it from rate operators."
        if max(states, jumps) > MAX_ENTRIES:
            raise ModelError(f"{what}, and a stored chain has at most {MAX_ENTRIES:,} jumps. {fix}")
        per_state = _STATE_BYTES + 8 * self.table.states.shape[1]
        size = per_state * (states - self._exit.size) + _JUMP_BYTES * (jumps - self._rows.data.size)
        memory.require(size + self.table.slots.nbytes, f"{what}. Exploring further", fix)

    def _resize_states(self, size: int) -> None:
        self._rows.indptr.resize(size + 1, refcheck=False)
        self._exit.resize(size, refcheck=False)
        self.loops.resize(size, refcheck=False)

    def _resize_jumps(self, size: int) -> None:
        self._rows.indices.resize(size, refcheck=False)
        self._rows.data.resize(size, refcheck=False)
