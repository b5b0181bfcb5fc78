"""A chain as writers need it, and the list of what a format could not hold."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.chain import Chain, parts_of
from sparsemc.core.rows import entry_rows
from sparsemc.core.selection import initial_law
from sparsemc.formats.contents import INIT
from sparsemc.numerics.arrays import Indices, Mask, Vector

#: Bytes that a writer holds for each transition: the matrix, its rows and one array of values.
_BYTES_PER_ENTRY = 40
_NAMES_SHOWN = 6


class Export:
    """One chain on its way into one file."""

    def __init__(self, chain: Chain) -> None:
        self.chain = parts_of(chain)
        self.n, self.reward_names = chain.n_states, self.chain.reward_names
        #: Phrases that complete "The format cannot hold ...".
        self.losses: list[str] = []

    def lose(self, what: str, names: Iterable[str] | None = None) -> None:
        """Record a loss. With ``names``, it is one only if there are some."""
        if names is None:
            self.losses.append(what)
        elif listed := [repr(name) for name in names]:
            more = ", ..." * (len(listed) > _NAMES_SHOWN)
            self.losses.append(f"{what} ({', '.join(listed[:_NAMES_SHOWN])}{more})")

    def lose_state_names(self) -> None:
        if self.chain.states is not None:
            self.lose("state names")

    def lose_all_but_matrix(self) -> None:
        """Record what a bare matrix leaves out. It is read back as starting in state 0."""
        chain = self.chain
        self.lose("labels", chain.labels)
        self.lose("rewards", self.reward_names)
        self.lose("state variables", chain.variables)
        if chain.start is None or initial_law(chain)[0] != 1:
            self.lose("a start other than the first state")

    @cached_property
    def idle(self) -> Mask:
        """The states of a CTMC that have no jump at all."""
        return (self.chain.rates.exit == 0) & (self.chain.loops == 0)

    @cached_property
    def jumps(self) -> sp.csr_array:
        """All rates or probabilities, sorted by source and target.

        An idle state gets a self-loop of rate 1 that pays nothing, as PRISM and Storm expect.
        """
        rates = self.chain.rates.assembled()
        memory.require(_BYTES_PER_ENTRY * rates.work, "Writing the chain", "Keep its model file.")
        matrix = self.chain.with_diagonal(self.chain.loops + self.idle)
        matrix.sort_indices()
        return matrix

    @cached_property
    def sources(self) -> Indices:
        """The source of each entry of ``jumps``."""
        return entry_rows(self.jumps)

    @cached_property
    def totals(self) -> Vector:
        """The row sums of ``jumps``."""
        return self.chain.rates.exit + self.chain.loops + self.idle

    def paid(self, name: str) -> Vector:
        """What each entry of ``jumps`` pays of a transition reward."""
        given = self.chain.jump_rewards.raw(name)
        paid = (
            given[self.sources, self.jumps.indices] if sp.issparse(given) else given[self.sources]
        )
        return np.where(self.idle[self.sources], 0.0, paid)

    def labels(self) -> dict[str, Mask]:
        """The labels, led by the initial states: a set, which is all that model checkers keep."""
        chain = self.chain
        labels = {INIT: np.zeros(self.n, bool), **chain.labels}
        if chain.start is not None:
            start = initial_law(chain) > 0
            if np.count_nonzero(start) > 1:
                self.lose("an initial law (its states are all marked initial)")
            if INIT in chain.labels and not np.array_equal(labels[INIT], start):
                self.lose(f"a label {INIT!r} that is not the start")
            labels[INIT] = start
        elif np.count_nonzero(labels[INIT]) == 1:
            self.lose(f"an open start beside the label {INIT!r}")
        return labels

    def spelled(self, what: str, names: Iterable[str], forbidden: str) -> dict[str, str]:
        """Each name as a format can spell it, with ``_`` for matches of ``forbidden``."""
        spelling = {name: re.sub(f"{forbidden}|[\0-\x1f\x7f]", "_", name) for name in names}
        taken = {name for name, new in spelling.items() if name == new}
        for name, new in spelling.items():
            if name != new:
                while new in taken:
                    new += "_"
                taken.add(new)
                spelling[name] = new
                self.lose(f"the {what} name {name!r} (written as {new!r})")
        return spelling
