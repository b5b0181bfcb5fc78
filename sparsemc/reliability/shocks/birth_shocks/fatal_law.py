"""From the law of the fatal shock's number to the probability of surviving each shock."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.core import selection
from sparsemc.core.arguments import PROBABILITY
from sparsemc.errors import ModelError, warn
from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type import DiscretePhaseType

#: The shocks whose probabilities are computed together.
_BLOCK = 1024
#: Rounding that changes the chance of a fatal shock by this share deserves a warning.
_NOTICEABLE = 1e-9


def survival_of(p: Any) -> tuple[Any, float]:
    """``survive`` and ``max_shocks`` for a ``DiscretePhaseType``, or for a list from shock 1 on."""
    if not isinstance(p, DiscretePhaseType):
        p = PROBABILITY.listed(p, "p")
        return _of_list(selection.law(p, p.size, "p"))
    if p.atom:
        raise ModelError(
            f"p is 0 with probability {p.atom:g}, and shocks are numbered from 1. Give a law whose "
            "alpha sums to 1."
        )
    moves = p._phases.moves
    survive = np.append(moves.diagonal(1), moves.diagonal()[-1])
    if p.alpha[0] == 1 and np.count_nonzero(survive) == moves.count_nonzero():
        # A phase for each level, of which the last repeats, as in ``BirthShocks.fatal_shock``.
        if abs(1 - survive[-1] - (fatal := p.exit_rates[-1])) > _NOTICEABLE * fatal:
            warn(f"Rounding makes the probability {fatal:g} of a fatal shock {1 - survive[-1]:g}.")
        return survive, math.inf
    if (last := p.support()[1]) < math.inf:
        return _of_list(p.pmf(1 + np.arange(last)))
    return _Unbounded(p), math.inf


def _of_list(p: Vector) -> tuple[Vector, int]:
    # Equation (2) of Pérez-Ocón et al. starts this sum one term too early.
    reach = np.cumsum(np.trim_zeros(p, "b")[::-1])[::-1]
    return np.append(reach[1:], 0.0) / reach, reach.size - 1


class _Unbounded:
    """``survive`` as a function of the level, for a law without a greatest value."""

    def __init__(self, law: DiscretePhaseType) -> None:
        self._law = law
        self._blocks: dict[int, Vector] = {}

    def __call__(self, k: int) -> float:
        block, place = divmod(k, _BLOCK)
        if block not in self._blocks:
            hazard = self._law.hazard(block * _BLOCK + 1 + np.arange(_BLOCK))
            self._blocks[block] = (1 - hazard).clip(0, 1)
        return float(self._blocks[block][place])
