"""Uniformization of a chain that only climbs, on the levels where its mass is.

A level is left through its exit rates, and the next is entered by its start law. That link has
rank one, and is never multiplied out. The mass moves up as a narrow wave, so a step works on a
window of levels, and what falls off its ends is counted as lost.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import SparseRates
from sparsemc.kernels.stepping import ladder as kernel
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.lifetimes.series import BatchedWalk

#: Beyond this many steps, their rounding nears the default tolerance.
MOST_STEPS = 5e6
#: A diagonal is stored whole, which vectorises, if at least this share of it is not 0.
_FULL_ENOUGH = 0.2
#: The multiplications of one call of the kernel, and its steps, while the window may still grow.
_WORK_PER_CALL, _STEPS_PER_CALL = 2e8, 4096


@dataclass(frozen=True, eq=False)
class Ladder:
    """Levels of phases; level ``k`` has the states from ``offsets[k]`` up to ``offsets[k + 1]``.

    ``within`` holds the moves inside levels, and its leak is the rate of leaving one. ``entry``
    holds each level's start law. What leaves level ``k`` goes on with probability ``survive[k]``,
    to the next level, or from the last to the last again.
    """

    offsets: Indices
    within: SparseRates
    entry: Vector
    survive: Vector

    @property
    def levels(self) -> int:
        return self.survive.size

    @cached_property
    def level_of(self) -> Indices:
        return np.repeat(np.arange(self.levels, dtype=np.int32), np.diff(self.offsets))

    @property
    def start(self) -> Vector:
        return np.where(self.level_of == 0, self.entry, 0.0)

    def by_level(self, values: Vector) -> sp.csr_array:
        """The matrix whose row ``k`` holds level ``k``'s stretch of ``values``."""
        n = values.size
        matrix = sp.csr_array((values, np.arange(n), self.offsets), (self.levels, n), copy=True)
        matrix.eliminate_zeros()
        return matrix

    def links(self) -> tuple[sp.csr_array, sp.csr_array]:
        """``U`` and ``V`` whose product holds the rates from each level to the next."""
        onward = self.by_level(self.within.leak * self.survive[self.level_of]).T.tocsr()
        following = np.minimum(np.arange(self.levels) + 1, self.levels - 1)
        return onward, self.by_level(self.entry)[following]

    def spread(self, observables: Any) -> sp.csr_array:
        """Observables of each level's mass, and then of its outflow, as observables of states."""
        parts = [self.by_level(np.ones(self.entry.size)), self.by_level(self.within.leak)]
        return sp.csr_array(observables @ sp.vstack(parts))


class WindowWalk(BatchedWalk):
    """A walk up a ladder, with observables as ``Ladder.spread`` takes them."""

    method = "uniformization on a window of levels"

    def __init__(self, ladder: Ladder, observables: Any, floor: float) -> None:
        within = ladder.within
        super().__init__(float(within.exit.max()), observables.shape[0], floor)
        self._ladder = ladder
        self._margin = margin = int(np.diff(ladder.offsets).max())  # Bands read past both ends.
        self._bands, self._shifts, others = _banded(within, self.rate, margin)
        self._entries = _by_level(ladder, others, sp.coo_array(observables), self.rate, margin)
        self._iterates = np.zeros((2, within.n + 2 * margin))
        self._iterates[0, margin:-margin] = ladder.start
        self._window = np.array([0, 1, 0])

    def _live(self) -> Vector:
        low, high, now = self._window
        phases = self._entries[0][kernel.PHASES]
        return self._iterates[now, phases[low] : phases[high]]

    def _batch(self, steps: int) -> tuple[Vector, Vector, float]:
        per_state = self._ladder.within.work / self._ladder.within.n + 2
        count = int(min(steps, _STEPS_PER_CALL, _WORK_PER_CALL / per_state / self._live().size + 1))
        terms = np.zeros((count, self.terms.shape[1]))
        return terms, self.take(terms), float(self._live().sum())

    @property
    def levels(self) -> range:
        """The levels that hold mass."""
        return range(*self._window[:2])

    def take(self, terms: Vector) -> Vector:
        """Add a step's readings to each row of ``terms``, and return the mass dropped in each."""
        dropped = np.zeros(len(terms))
        layout = (self._bands, self._shifts, *self._entries, self._ladder.survive)
        kernel.climb.compiled(*layout, self.floor, self._iterates, self._window, terms, dropped)
        return dropped

    def rounding(self, steps: Vector) -> Vector:
        # A path meets the rounding of a level's outflow only when it crosses a link.
        ladder = self._ladder
        step = (self._fan_in + 6) * UNIT_ROUNDOFF + ladder.within.exit_rounding
        links = steps if ladder.survive[-1] else np.minimum(steps, ladder.levels)
        exits = np.diff(self._entries[0][kernel.EXITS]).max()
        return steps * step + UNIT_ROUNDOFF * (
            (exits + 4) * links + self._margin + 2 * ladder.levels + 8
        )

    @cached_property
    def _fan_in(self) -> int:
        return int(np.bincount(self._ladder.within.matrix.indices, minlength=1).max())


def _banded(within: SparseRates, rate: float, margin: int) -> tuple[Vector, Indices, Any]:
    """The fuller diagonals of ``P`` inside levels, their shifts, and the remaining rates."""
    moves = within.matrix.tocoo()
    shift = moves.col - moves.row + margin
    full = np.bincount(shift, minlength=2 * margin) >= _FULL_ENOUGH * within.n
    shifts = np.zeros(1 + max(full.sum(), 1), np.int64)
    shifts[1 : 1 + full.sum()] = np.flatnonzero(full) - margin
    bands = np.zeros((shifts.size, within.n + 2 * margin))
    bands[0, margin:-margin] = 1 - within.exit / rate
    banded = full[shift]
    bands[np.cumsum(full)[shift[banded]], moves.col[banded] + margin] = moves.data[banded] / rate
    return bands, shifts, (moves.row[~banded], moves.col[~banded], moves.data[~banded])


def _stretches(ladder: Ladder, values: Vector) -> Indices:
    """The states of each level from its first to its last value that is not 0."""
    states, begins = np.arange(values.size), ladder.offsets[:-1]
    first = np.minimum.reduceat(np.where(values > 0, states, values.size), begins)
    last = np.maximum.reduceat(np.where(values > 0, states, -1), begins)
    return np.flatnonzero((first[ladder.level_of] <= states) & (states <= last[ladder.level_of]))


def _by_level(
    ladder: Ladder, moves: Any, observables: Any, rate: float, margin: int
) -> tuple[Indices, Indices, Vector]:
    """The kernel's ``pointers``, ``places`` and ``values``."""
    level_of, leak = ladder.level_of, ladder.within.leak
    exits, starts = _stretches(ladder, leak), _stretches(ladder, ladder.entry)
    of_outflow, level = np.divmod(observables.col, ladder.levels)
    lists = [  # Level, source, target and value. The kernel's outflow is per step, not per time.
        (level_of[moves[0]], moves[0] + margin, moves[1] + margin, moves[2] / rate),
        (level_of[exits], exits + margin, exits + margin, leak[exits] / rate),
        (level_of[starts], starts + margin, starts + margin, ladder.entry[starts]),
        (level, of_outflow, observables.row, observables.data * np.where(of_outflow, rate, 1.0)),
    ]
    pointers, places, values, taken = [ladder.offsets + margin], [], [], 0
    for levels, sources, targets, entries in lists:
        order = np.argsort(levels, kind="stable")
        pointers.append(taken + np.searchsorted(levels[order], np.arange(ladder.levels + 1)))
        places.append(np.stack([sources[order], targets[order]]))
        values.append(entries[order])
        taken += order.size
    return np.array(pointers, np.uint32), np.hstack(places).astype(np.uint32), np.hstack(values)
