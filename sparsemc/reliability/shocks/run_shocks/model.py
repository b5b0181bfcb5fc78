"""Failure by a run of large shocks, or by a shorter run of very large ones.

References
----------
Wen, Liu, Shi, Kang and Feng (2022), Reliability Evaluation and Optimization of a System with
Mixed Run Shock, Axioms 11(8), 366.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sparsemc.core.arguments import FINITE, PROBABILITY, Range, whole
from sparsemc.core.chain import CTMC, Chain, parts_of
from sparsemc.core.display.curves import Curves
from sparsemc.core.parts import Deferred
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import DiscretePhaseType, PhaseType, closure
from sparsemc.phase_type.phases import Phases, require_room
from sparsemc.reliability.shocks import by_level, pictures

_THRESHOLD = Range(-math.inf, math.inf, "a number")


class RunShocks:
    """Shocks of independent sizes, in class 0 (harmless), 1 (large) or 2 (very large).

    The system fails at ``k1`` shocks in a row of class 1 or 2, or at ``k2`` in a row of class 2.

    Parameters
    ----------
    gap : PhaseType
        The law of the time between shocks.
    k1, k2 : int
        The fatal run lengths, with ``k1 >= k2 >= 1``.
    p1, p2 : float
        The probabilities of class 1 and of class 2.

    Examples
    --------
    >>> runs = RunShocks(PhaseType.exponential(2), k1=5, k2=3, p1=0.35, p2=0.4)
    >>> print(runs.count.order, f"{runs.count.mean():.4f} {runs.lifetime.mean():.4f}")
    9 10.7653 5.3827
    """

    def __init__(self, gap: PhaseType, k1: int, k2: int, p1: float, p2: float) -> None:
        self._gap = by_level.law(gap, "gap")
        self._k1, self._k2 = whole(k1, "k1", 1), whole(k2, "k2", 1)
        if self._k2 > self._k1:
            raise ModelError(
                f"k1 is {k1} and k2 is {k2}. The run of very large shocks is the shorter one: "
                "give k2 <= k1."
            )
        self._p1, self._p2 = PROBABILITY.one(p1, "p1"), PROBABILITY.one(p2, "p2")
        if self._p1 + self._p2 > 1 + 8 * UNIT_ROUNDOFF:
            raise ModelError(
                f"p1 + p2 is {self._p1 + self._p2!r}. The classes exclude each other: p1 is the "
                "probability of a size from d1 up to d2, so give a sum of 1 or less."
            )

    @classmethod
    def from_sizes(cls, gap: PhaseType, k1: int, k2: int, sizes: Any, d1: float, d2: float) -> Self:
        """The system whose shocks are classed by their sizes.

        Parameters
        ----------
        gap : PhaseType
            The law of the time between shocks.
        k1, k2 : int
            The fatal run lengths, with ``k1 >= k2 >= 1``.
        sizes : scipy.stats law
            The law of a shock's size.
        d1, d2 : float
            The sizes at which class 1 and class 2 begin, with ``d1 < d2``.

        Returns
        -------
        RunShocks
            The system, with ``p1`` and ``p2`` taken from ``sizes``.
        """
        d1, d2 = FINITE.one(d1, "d1"), _THRESHOLD.one(d2, "d2")
        if d1 >= d2:
            raise ModelError(f"The threshold d1 is {d1:g} and d2 is {d2:g}. Give d1 < d2.")
        above = getattr(sizes, "sf", getattr(sizes, "ccdf", None))
        if above is None:
            raise ModelError(f"sizes is a {type(sizes).__name__}. Give a frozen scipy.stats law.")
        # A size that equals a threshold belongs to the class above it.
        tails = [float(above(d) + (sizes.pmf(d) if hasattr(sizes, "pmf") else 0)) for d in (d1, d2)]
        if math.isnan(sum(tails)):
            raise ModelError("sizes gives NaN at a threshold. Check its parameters.")
        large, very_large = np.clip(tails, 0.0, 1.0)
        return cls(gap, k1, k2, max(large - very_large, 0.0), very_large)

    @classmethod
    def plain_run(cls, gap: PhaseType, k: int, p: float) -> Self:
        """The system that fails at a run of large shocks.

        Parameters
        ----------
        gap : PhaseType
            The law of the time between shocks.
        k : int
            The number of large shocks in a row that is fatal.
        p : float
            The probability that a shock is large.

        Returns
        -------
        RunShocks
            The system, which has no very large shocks.
        """
        return cls(gap, whole(k, "k", 1), 1, PROBABILITY.one(p, "p"), 0.0)

    @classmethod
    def extreme(cls, gap: PhaseType, p: float) -> Self:
        """The system that fails at its first large shock.

        Parameters
        ----------
        gap : PhaseType
            The law of the time between shocks.
        p : float
            The probability that a shock is large.

        Returns
        -------
        RunShocks
            The system, with runs of length 1.
        """
        return cls(gap, 1, 1, 0.0, PROBABILITY.one(p, "p"))

    def _after(self, i: Any, j: Any, size: int) -> tuple[Any, Any, Any]:
        """The run lengths after a shock of class ``size``, and whether it was fatal.

        ``j`` is raised to ``i - k1 + k2`` where the longer run would end first anyway, which
        leaves the fewest states. Theorem 1 of the paper forgets ``i`` when the class changes.
        """
        i = (i + 1) * (size > 0)
        j = np.maximum((j + 1) * (size == 2), i - self._k1 + self._k2)
        return i, j, j == self._k2

    def fatal_shock(self, classes: Iterable[int]) -> int | None:
        """Find the shock that ends a life, in a given sequence of shocks.

        Parameters
        ----------
        classes : iterable of int
            The class of each shock: 0, 1 or 2.

        Returns
        -------
        int or None
            The number of the fatal shock, from 1 on, or ``None`` if the system survives them all.
        """
        i = j = 0
        for number, size in enumerate(classes):
            if size not in (0, 1, 2):
                raise ModelError(f"classes[{number}] is {size!r}. Give 0, 1 or 2.")
            i, j, fatal = self._after(i, j, size)
            if fatal:
                return number + 1
        return None

    @cached_property
    def _run_states(self) -> tuple[Phases, Indices, Indices]:
        """The automaton, and the ``i`` and ``j`` of its states.

        State ``(i, j)`` has the number ``j * width + i - j``, before any are left out.
        """
        width = self._k1 - self._k2 + 1
        require_room(4 * width * self._k2, f"The automaton for k1 = {self._k1}, k2 = {self._k2}")
        states = np.arange(width * self._k2)
        j, lead = np.divmod(states, width)
        S, leak = sp.csr_array((states.size,) * 2), np.zeros(states.size)
        for size, p in enumerate([max(1 - self._p1 - self._p2, 0.0), self._p1, self._p2]):
            new_i, new_j, fatal = self._after(j + lead, j, size)
            moves = states[~fatal], (new_j * width + new_i - new_j)[~fatal]
            S += sp.csr_array((np.full(moves[0].size, p), moves), shape=S.shape)
            leak += p * fatal
        whole = Phases.of((states == 0) * 1.0, 0.0, S, leak, True)
        met = np.flatnonzero(whole.rates.reachable(states == 0, forward=True))
        automaton = Phases.of(whole.start[met], 0.0, S[met][:, met], leak[met], True)
        return automaton, (j + lead)[met], j[met]

    @cached_property
    def _automaton(self) -> Phases:
        return self._run_states[0]

    def _variables(self, *outer: int) -> dict[str, Deferred[Indices]]:
        """The variables of a chain on ``outer`` indices, the gap phase and the run state."""
        _, i, j = self._run_states
        shape = (*outer, self._gap.order, i.size)
        return {
            "phase": on_product(np.arange(self._gap.order)[:, None], shape, -1),
            "run": on_product(i, shape, -1),
            "shocks_to_failure": on_product(self._k2 - j, shape, 0),
        }

    @cached_property
    def _life(self) -> Phases:
        """The phases of the shock life (Theorem 2), which never end if no shock is large."""
        return closure.compound(self._automaton, self._gap._phases)

    def _require_failure(self, what: str) -> None:
        if self._p1 + self._p2 == 0:
            raise ModelError(f"There is no {what}: with p1 = p2 = 0 the system never fails.")

    @cached_property
    def count(self) -> DiscretePhaseType:
        """The number of the fatal shock."""
        self._require_failure("fatal shock")
        return DiscretePhaseType._of(self._automaton)

    @cached_property
    def lifetime(self) -> PhaseType:
        """The time of the fatal shock."""
        self._require_failure("lifetime")
        return PhaseType._of(self._life)

    @property
    def chain(self) -> Chain:
        """The pairs of gap phase and run state, and a last state with the label ``absorbed``.

        Its variables are the gap's ``phase``, the ``run`` of shocks of class 1 or 2 so far, and
        ``shocks_to_failure``, the fewest further shocks that can be fatal. In the last state they
        are -1, -1 and 0.
        """
        plain = PhaseType._of(self._life).chain
        return CTMC.from_rates(
            parts_of(plain).rates.assembled().matrix,
            initial=plain.initial,
            labels=plain.labels,
            variables=self._variables(),
        )

    def _curves(self) -> list[Curves]:
        return pictures.life_curves(self.lifetime)


def on_product(values: Indices, shape: tuple[int, ...], last: int) -> Deferred[Indices]:
    """A variable on a product of indices of this ``shape``, and its value in one ``last`` state."""
    return Deferred(partial(_spread, values, shape, last))


def _spread(values: Indices, shape: tuple[int, ...], last: int) -> Indices:
    return np.append(np.broadcast_to(values, shape), last)
