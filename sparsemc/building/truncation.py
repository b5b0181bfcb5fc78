"""The first levels of a level chain, and the ways to close them into a finite chain."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import CTMC, parts_of
from sparsemc.core.parts import ChainParts
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.language import Expression
from sparsemc.numerics.arrays import Indices, Mask, Vector


class Truncation:
    """``n`` states, the ``rates`` among them and the rate at which each would ``leak`` beyond.

    ``offsets`` holds the first state of each level, and then ``n``. ``first`` is the start on level
    0, and ``inherited`` has its ``start_error`` and ``start_proved``.
    """

    def __init__(
        self, offsets: Indices, rates: sp.csr_array, leak: Vector, first: Vector, **inherited: Any
    ) -> None:
        self.offsets, self.rates, self.leak = offsets, rates, leak
        self.levels, self.n = offsets.size - 1, leak.size
        self.level = np.repeat(np.arange(self.levels), np.diff(offsets))
        self.phase = np.arange(self.n) - offsets[self.level]
        self.variables = {"level": self.level, "phase": self.phase}
        self._initial, self._inherited = np.pad(first, (0, self.n - first.size)), inherited

    def chain(self, rates: Any, **names: Any) -> ChainParts:
        """The chain with the given rates, on these states and perhaps the sink."""
        initial = np.pad(self._initial, (0, rates.shape[0] - self.n))
        return parts_of(CTMC.from_rates(rates, initial=initial, **names)).replace(**self._inherited)

    @property
    def sink(self) -> Mask:
        """The last state of ``with_sink``."""
        return np.arange(self.n + 1) == self.n

    @property
    def far(self) -> Mask:
        """The upper half of the levels, and whatever jumps beyond them."""
        return (2 * self.level >= self.levels) | self.leaking

    @cached_property
    def _parents(self) -> Indices:
        """The state before each on a shortest path from the start: itself there, -1 if none."""
        from scipy.sparse import csgraph

        starts = np.flatnonzero(self._initial)
        parents = csgraph.dijkstra(
            self.rates, indices=starts, unweighted=True, min_only=True, return_predecessors=True
        )[1]
        parents[starts] = starts
        return np.maximum(parents, -1)

    @cached_property
    def leaking(self) -> Mask:
        """The states that the start leads to, and that jump beyond the truncation."""
        return (self.leak > 0) & (self._parents >= 0)

    def leaks_before(self, stop: Mask) -> bool:
        """Whether some path from the start leaks without entering ``stop``."""
        going = ~stop
        rates = sp.csr_array(sp.diags_array(going.astype(float)) @ self.rates)
        rates.eliminate_zeros()
        stopped = Truncation(self.offsets, rates, self.leak * going, self._initial)
        return bool(stopped.leaking.any())

    @cached_property
    def with_sink(self) -> ChainParts:
        """The chain in which what leaks is absorbed, in one more state: number ``n``."""
        rates = sp.hstack([self.rates, sp.csr_array(self.leak[:, np.newaxis])], format="csr")
        rates.resize((self.n + 1, self.n + 1))
        return self.chain(rates)

    @cached_property
    def with_returns(self) -> ChainParts:
        """The chain in which what leaks goes back along its path, to the lowest quarter of levels.

        Dropping those jumps could trap the chain in its top level, and sending them to the start
        would merge its closed classes.
        """
        stays = (4 * self.level <= self.levels) | (self._parents < 0)
        goal = np.where(stays, np.arange(self.n), self._parents)
        while not stays[goal].all():
            goal = goal[goal]
        returns = sp.csr_array((self.leak, (np.arange(self.n), goal)), shape=self.rates.shape)
        return self.chain(self.rates + returns)

    def values(self, function: Any, what: str) -> Any:
        """A function of the level, or an expression of ``level`` and ``phase``, in each state."""
        if isinstance(function, str):
            values = Expression(function, what).evaluate(self.variables)
            if isinstance(values, list):
                raise ModelError(f"{what} is {function!r}, which gives a list. Take an item of it.")
            return np.broadcast_to(values, self.n)
        if not callable(function):
            raise ModelError(
                f"{what} is {function!r:.60}. For a LevelChain, give a function of the level, "
                "such as lambda k: k > 10."
            )
        parts = []
        for k, size in enumerate(np.diff(self.offsets).tolist()):
            part = real_array(function(k), f"{what}({k})")
            if part.shape not in ((), (size,)):
                raise ModelError(
                    f"{what}({k}) has shape {part.shape}. Return one value, or one for each of "
                    f"the {size} phases of level {k}."
                )
            parts.append(np.full(size, part))  # A copy, as the function may refill its array.
        return np.concatenate(parts)

    def reward(self, function: Any) -> Any:
        """A reward in each state. Its dtype is Boolean if these levels give only truth values."""
        values = self.values(function, "reward")
        if not np.isfinite(values).all():
            i = int(np.argmax(~np.isfinite(values)))
            raise ModelError(
                f"reward is {values[i]:g} in level {self.level[i]}, phase {self.phase[i]}. "
                "Return a finite number."
            )
        return values

    def mask(self, function: Any, what: str) -> Mask:
        """A set of states. ``None`` stands for the empty one."""
        if function is None:
            return np.zeros(self.n, bool)
        values = self.values(function, what)
        if values.dtype != bool:
            raise ModelError(
                f"{what} gives numbers. For each level, give True, False or a mask of its phases."
            )
        return values
