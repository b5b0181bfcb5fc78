"""The shape of a hazard, and the failure intensity under partial observation (chapter 3)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.reliability.optimum import local_minima
from sparsemc.reliability.repairable.names import Names, is_list, listed
from sparsemc.solvers.transient.evolve import evolve

_RTOL = 1e-12
#: A slope below this share of its terms is noise.
_FLAT = 1e-11
#: A conditional law is renormalised before its mass can fall by more than this many e-folds.
_FOLDS, _MOST_STEPS = 400.0, 10_000


def scan_grid(fastest: float, end: float) -> Vector:
    """Times from well before the first jump to ``end``: geometric, with an even grid among them."""
    first = min(1 / fastest, end) * 2.0**-20
    geometric = np.geomspace(first, end, math.ceil(8 * math.log2(end / first)))
    return np.union1d(geometric, end * np.arange(1, 256) / 256)


def turns(rates: SparseRates, start: Vector, end: float) -> list[tuple[float, str]]:
    """Where the sign of ``λ' = y Q leak + λ²`` changes, for the conditional law ``y``."""
    leak = rates.leak
    columns = [np.ones(rates.n), leak, rates.flow(leak, forward=False), rates.exit * leak]

    def slope(t: Vector) -> Vector:
        found = evolve(rates, start, t, Request(_RTOL, 0.0), rewards=columns).value
        with np.errstate(all="ignore"):
            hazard, up, down = found[:, 1:].T / found[:, 0]
            change = up + hazard**2 - down
            return np.where(np.abs(change) > _FLAT * (up + down), change, 0.0)

    grid = np.append(0.0, scan_grid(rates.exit.max(), end))
    found = [(t, "rising") for t in local_minima(slope, grid)]
    found += [(t, "falling") for t in local_minima(lambda t: -slope(t), grid)]
    return sorted(found)


def read_blocks(observed: Any, states: Names) -> list[tuple[float, Mask]]:
    blocks: list[tuple[float, Mask]] = []
    for k, entry in enumerate(listed(observed, "observed")):
        if not is_list(entry) or len(entry) != 2:
            raise ModelError(f"observed[{k}] is {entry!r}. Give (time, states).")
        since = NONNEGATIVE.one(entry[0], f"The time of observed[{k}]")
        if since <= blocks[-1][0] if blocks else since > 0:
            raise ModelError(f"observed[{k}] has the time {since:g}. Give rising times from 0 on.")
        block = states.mask(entry[1], f"observed[{k}]")
        if blocks and (block & blocks[-1][1]).any():
            if np.array_equal(block, blocks[-1][1]):
                continue
            raise ModelError(
                f"observed[{k}] shares a state with the entry before. Give blocks of a partition."
            )
        blocks.append((since, block))
    return blocks


def intensity(
    rates: SparseRates, start: Vector, blocks: list[tuple[float, Mask]], t: float
) -> float:
    """Filter the working state: it stays within a block, and jumps when the next is seen."""
    law, ends = start, [since for since, _ in blocks[1:]] + [t]
    for k, ((since, block), until) in enumerate(zip(blocks, ends, strict=True)):
        entered = (rates.flow(law, forward=True) if k else law) * block
        if not entered.any():
            raise ModelError(
                f"The states observed from time {since:g} cannot be entered then. Check them."
            )
        part = rates.restrict(rates.reachable(entered > 0, forward=True, through=block) & block)
        law = part.put(_surviving(part.rates, part.take(entered), until - since), np.zeros(rates.n))
    return float(law @ rates.leak)


def _surviving(rates: Any, law: Vector, t: float) -> Vector:
    """The law at ``t``, given no leak so far."""
    law = law / law.sum()
    if rates.n == 1:
        return law
    steps = math.ceil(t * rates.leak.max() / _FOLDS)
    if steps > _MOST_STEPS:
        raise ModelError(f"A stay of {t:g} in one block is far too long to occur. Check the times.")
    for _ in range(steps or 1):
        law = evolve(rates, law, [t / (steps or 1)], Request(_RTOL, 0.0)).value[0]
        law = law / law.sum()
    return law
