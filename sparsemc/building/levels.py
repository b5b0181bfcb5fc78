"""Chains with infinitely many levels, and their finite truncations."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from sparsemc.building import options
from sparsemc.building.truncation import Truncation
from sparsemc.core import memory, selection
from sparsemc.core.chain import CTMC, chain_of
from sparsemc.core.result import Result, inexact_in
from sparsemc.core.validation import as_csr, real_array
from sparsemc.errors import ModelError
from sparsemc.kernels.runtime.locks import Lock
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.pickles import Stored

#: Enough for a queue at a load of 0.999, and reached within seconds if the blocks are small.
MAX_LEVELS = 100_000

#: What the copies of a jump or a state take while a truncation is made and solved.
_ENTRY_BYTES = 150
#: Levels from here on are never reached, and count as one.
_FARTHEST = 2**62


class _Jumps(NamedTuple):
    """Jumps from ``(level, phase)`` to ``(to_level, to_phase)``."""

    level: Indices
    phase: Indices
    to_level: Indices
    to_phase: Indices
    rate: Vector

    def below(self, levels: int) -> _Jumps:
        """The jumps out of the first levels. Jumps are stored in the order of their levels."""
        count = np.searchsorted(self.level, levels)
        return _Jumps(*(column[:count] for column in self))


class LevelChain(Stored):
    """A continuous-time chain on the states ``(level, phase)``, for the levels 0, 1, 2, ...

    The questions take it as they take any chain, with sets and rewards as functions of the level.
    They solve ever longer truncations until the tolerance is met. A distribution lists the phases
    of level 0, then those of level 1, and so on; ``by_level`` cuts it up.

    Parameters
    ----------
    blocks : callable
        ``blocks(k)`` returns ``{level: rates}``: for each level that level ``k`` jumps to, a matrix
        with a row for each phase of ``k`` and a column for each phase there. A number stands for
        a 1 by 1 matrix. The diagonal of the block from a level to itself is ignored.
    initial : int, array_like or Result
        A phase of level 0, or a law over its phases. A ``Result`` passes its error on.
    max_levels : int
        The most levels that a question may use.

    Examples
    --------
    >>> queue = LevelChain(lambda k: {k + 1: 1.0, k - 1: 2.0} if k else {1: 1.0})
    >>> queue.truncated(3).matrix.toarray()
    array([[-1.,  1.,  0.],
           [ 2., -3.,  1.],
           [ 0.,  2., -2.]])
    """

    _start_error, _start_proved = 0.0, True

    def __init__(
        self,
        blocks: Callable[[int], Mapping[int, Any]],
        initial: Any = 0,
        max_levels: int = MAX_LEVELS,
    ) -> None:
        if not callable(blocks):
            raise ModelError(
                f"blocks is {blocks!r:.60}. Give a function of the level that returns "
                "{level: rates}."
            )
        self._blocks, self._max_levels = blocks, options.limit(max_levels, "max_levels")
        #: The phases of each level that a block has touched, and the first such block.
        self._shapes: dict[int, tuple[int, tuple[int, int]]] = {}
        none = np.empty(0, np.int64)
        self._jumps = _Jumps(none, none, none, none, np.empty(0))
        #: The levels whose jumps are stored, and the highest that a jump leads to.
        self._known = self._highest = 0
        self._growing = Lock()
        self._extend(1)
        self._initial = _first_law(initial, self._shapes.setdefault(0, (1, (0, 0)))[0])
        if isinstance(initial, Result):
            self._start_error = selection.mended_error(initial.value, self._initial, initial.error)
            self._start_proved = initial.proved
        elif inexact_in(initial):
            self._start_proved = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_jumps": tuple(self._jumps), "_growing": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _jumps=_Jumps(*state["_jumps"]), _growing=Lock())

    def truncated(self, levels: int) -> CTMC:
        """Make an ordinary chain of the first levels, without the jumps beyond them.

        Parameters
        ----------
        levels : int
            How many levels to keep.

        Returns
        -------
        CTMC
            The chain, with the variables ``level`` and ``phase``.
        """
        cut = self._cut(options.limit(levels, "levels"))
        return cast(CTMC, chain_of(cut.chain(cut.rates, variables=cut.variables)))

    def by_level(self, law: Any) -> list[Vector]:
        """Cut a distribution into its levels.

        Parameters
        ----------
        law : Result or array_like
            What a question gave for this chain: a distribution, or one for each time.

        Returns
        -------
        list of ndarray
            For each level, the probabilities of its phases.
        """
        values = real_array(law, "law")
        offsets = self._offsets(self._levels_in(values))
        return np.split(values, offsets[1:-1], axis=-1)

    def _levels_in(self, values: Any) -> int:
        """How many levels the last axis of ``values`` covers."""
        offsets = self._offsets(self._known)
        levels = int(np.searchsorted(offsets, values.shape[-1])) if values.ndim else 0
        if not 0 < levels <= self._known or offsets[levels] != values.shape[-1]:
            raise ModelError(
                f"law has shape {values.shape}, which covers no whole number of levels. "
                "Give a distribution that a question returned for this chain."
            )
        return levels

    def _offsets(self, levels: int) -> Indices:
        sizes = [self._shapes[k][0] if k in self._shapes else 0 for k in range(levels)]
        return np.cumsum([0, *sizes])

    def _cut(self, levels: int) -> Truncation:
        """The first ``levels`` levels, or all if no jump leads further."""
        with self._growing:
            self._extend(levels)
            offsets, stored = self._offsets(min(levels, self._known)), self._jumps
        levels, n = offsets.size - 1, int(offsets[-1])
        jumps = stored.below(levels)
        sources, inside = offsets[jumps.level] + jumps.phase, jumps.to_level < levels
        targets = offsets[jumps.to_level[inside]] + jumps.to_phase[inside]
        rates = sp.csr_array((jumps.rate[inside], (sources[inside], targets)), shape=(n, n))
        leak = np.bincount(sources[~inside], jumps.rate[~inside], minlength=n).astype(float)
        inherited = {"start_error": self._start_error, "start_proved": self._start_proved}
        return Truncation(offsets, rates, leak, self._initial, **inherited)

    def _extend(self, levels: int) -> None:
        """Ask for the blocks of each new level below ``levels``, unless the chain ends before.

        A fork or Ctrl-C may end this at any statement. The new levels count only once ``_known``
        is raised, and are otherwise asked for again.
        """
        pairs, entries = [], []
        k, size, checked = self._known, self._jumps.rate.size, 0
        while k < levels and k <= self._highest:
            for target, block in self._blocks_of(k).items():
                rows, columns, rates = self._entries(k, target, block)
                if rates.size:
                    pairs.append((k, min(target, _FARTHEST), rates.size))
                    entries.append((rows, columns, rates))
                    self._highest = max(self._highest, target)
                size += rates.size + self._shapes[k][0]
            k += 1
            if size > 1.25 * checked:
                what, checked = f"The truncation at {k:,} levels", size
                memory.require(_ENTRY_BYTES * size, what, "Lower max_levels, or raise rtol.")
        if pairs:
            sources, targets, counts = np.array(pairs, np.int64).T
            rows, columns, rates = map(np.concatenate, zip(*entries, strict=True))
            found = _Jumps(sources.repeat(counts), rows, targets.repeat(counts), columns, rates)
            both = zip(self._jumps.below(self._known), _checked(found), strict=True)
            self._jumps = _Jumps(*map(np.concatenate, both))
        self._known = k

    def _blocks_of(self, k: int) -> Mapping[int, Any]:
        blocks = self._blocks(k)
        if not isinstance(blocks, Mapping):
            raise ModelError(f"blocks({k}) is {blocks!r:.60}. Return a dict {{level: rates}}.")
        return blocks

    def _entries(self, k: int, target: Any, block: Any) -> tuple[Indices, Indices, Vector]:
        """The nonzero entries of a block whose shape fits its two levels."""
        what = f"blocks({k})[{target!r}]"
        if hasattr(block, "tocsr"):
            matrix = as_csr(block if sp.issparse(block) else block.tocsr(), what)[0]
            rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
            stored = np.flatnonzero(matrix.data[: rows.size])
            entries = rows[stored], matrix.indices[stored], matrix.data[stored]
        else:
            matrix = real_array(block, what)
            matrix = matrix if matrix.ndim else matrix.reshape(1, 1)
            if matrix.ndim != 2 or not matrix.size:
                raise ModelError(
                    f"{what} has shape {matrix.shape}. Give a matrix, a row per phase."
                )
            rows, columns = matrix.nonzero()
            entries = rows, columns, matrix[rows, columns].astype(float)
        whole = isinstance(target, numbers.Integral)
        if not whole or (target < 0 and entries[2].size):
            raise ModelError(f"blocks({k}) jumps to level {target!r}. Use the levels 0, 1, 2, ...")
        for level, size in zip((k, target), matrix.shape, strict=True):
            phases, first = self._shapes.setdefault(level, (size, (k, target)))
            if phases != size:
                raise ModelError(
                    f"{what} has shape {matrix.shape}, but blocks({first[0]})[{first[1]}] gives "
                    f"level {level} {phases} phases. Give a row for each phase of level {k}, "
                    f"and a column for each of level {target}."
                )
        return entries

    def __repr__(self) -> str:
        return f"<LevelChain of at most {self._max_levels:,} levels>"


def _checked(jumps: _Jumps) -> _Jumps:
    """The jumps between different states, which must have finite and positive rates."""
    moving = (jumps.level != jumps.to_level) | (jumps.phase != jumps.to_phase)
    bad = ~np.isfinite(jumps.rate) | (moving & (jumps.rate < 0))
    if bad.any():
        level, phase, to_level, to_phase, rate = (column[np.argmax(bad)] for column in jumps)
        raise ModelError(
            f"blocks({level})[{to_level}] has {rate:g} in row {phase}, column {to_phase}. "
            "Give rates that are finite and not negative."
        )
    return _Jumps(*(column[moving] for column in jumps))


def _first_law(initial: Any, phases: int) -> Vector:
    if not isinstance(initial, numbers.Integral):
        return selection.law(initial, phases, "initial")
    if not 0 <= int(initial) < phases:
        raise ModelError(f"initial is {initial}. Give a phase of level 0, from 0 to {phases - 1}.")
    return (np.arange(phases) == initial).astype(float)
