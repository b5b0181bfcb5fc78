"""Multichain policy iteration, for the best long-run gain from every state at once.

With the gains ``η`` and the bias ``h`` of the current policy, an action ``(r, c)`` scores the pair
``(r η, r h - c)``. Doing nothing in state ``i`` scores what one stay there leads to. Each round
switches wherever the first score improves, or if it does nowhere, wherever the second does among
the actions that tie in the first. As preventive costs are nonnegative, strict improvements never
close a loop of actions.

References
----------
Puterman (1994), Markov Decision Processes, section 9.2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.optimization.admissibility import endless
from sparsemc.reliability.repairable.optimization.evaluation import Evaluation
from sparsemc.reliability.repairable.process import Process

#: Shares of the tolerance for the linear solves, and for an improvement that is let go.
_SOLVE_SHARE, _IGNORED_SHARE = 1e-3, 0.05
#: Scores that differ by less than this share of their size differ by rounding.
_NOISE = 256 * UNIT_ROUNDOFF


@dataclass(frozen=True)
class Fixed:
    """Where the iteration stopped: a policy, and its gains and bias on the working states."""

    policy: Indices
    gains: Vector
    bias: Vector
    value: float
    #: The error allowed in ``value``.
    allowed: float
    rounds: int = 1


def iterate(process: Process, policy: Indices, permitted: Mask, request: Request) -> Fixed:
    """Improve an admissible ``policy`` with the ``permitted`` actions, until none is better."""
    seen: set[int] = set()
    while True:
        seen.add(hash(policy.tobytes()))
        current = _evaluate(process, policy, request)
        policy = _improved(process, current, permitted)
        request.report(1 - 0.8 ** len(seen))
        if hash(policy.tobytes()) in seen:
            return replace(current, rounds=len(seen))


def _evaluate(process: Process, policy: Indices, request: Request) -> Fixed:
    inner = request.within(max(_SOLVE_SHARE * request.rtol, _NOISE), _SOLVE_SHARE * request.atol)
    found = Evaluation(Compiled(process, policy), replace(inner, progress=None))
    gains = found.gains.value
    value = float(process.start @ gains)
    allowed = float(request.allowed(process.turnover(value)))
    return Fixed(policy, _levelled(gains, process, inner), found.bias, value, allowed)


def _levelled(gains: Vector, process: Process, solved: Request) -> Vector:
    """Each run of gains that differ only by the solvers' errors, raised to its greatest."""
    distinct = np.unique(gains)
    noise = 2 * solved.allowed(process.turnover(distinct[:-1]))
    tops = distinct[np.append(np.diff(distinct) > noise, True)]
    return tops[np.searchsorted(tops, gains)]


def _scores(
    process: Process, policy: Indices, values: Vector, costs: Vector, rate: Vector
) -> Vector:
    """For each action, ``values`` where it leads less ``costs``; an idle state earns ``rate``."""
    m, menus, running = process.m, process.menus, process.running
    acting = menus.at_targets(values) - costs
    everywhere = np.append(values, acting[policy[m:]])
    change = running.residual(
        np.append(rate, np.zeros(process.f)), everywhere, np.zeros_like(everywhere), forward=False
    )[0]
    acting[menus.idle] = (values + change[:m] / running.exit[:m])[menus.owners[menus.idle]]
    return acting


def _improved(process: Process, current: Fixed, permitted: Mask) -> Indices:
    menus, policy, gains = process.menus, current.policy, current.gains
    if np.ptp(gains) > 0:
        first = _scores(process, policy, gains, np.zeros_like(menus.costs), np.zeros(process.m))
        tie = _NOISE * np.abs(first[policy]) + 8 * _SOLVE_SHARE * current.allowed
        tie[: process.m] += 4 * np.abs(first[policy[: process.m]] - gains)
        better = _switched(process, policy, np.where(permitted, first, -np.inf), tie)
        if not np.array_equal(better, policy):
            return better
        permitted = permitted & (first >= (first[policy] - tie)[menus.owners])
    second = _scores(process, policy, current.bias, menus.costs, process.income - gains)
    missed = np.append(np.abs(second[policy[: process.m]] - current.bias), np.zeros(process.f))
    tie = _IGNORED_SHARE * current.allowed / process.fastest + _NOISE * np.abs(second[policy])
    return _switched(process, policy, np.where(permitted, second, -np.inf), tie + 4 * missed)


def _switched(process: Process, policy: Indices, score: Vector, tie: Vector | float) -> Indices:
    """The best actions where they beat the current ones by more than ``tie``."""
    best = process.menus.best(np.nan_to_num(score, nan=-np.inf, neginf=-np.inf))
    better = np.where(score[best] > score[policy] + tie, best, policy)
    if not np.array_equal(better[: process.m], policy[: process.m]):
        stuck = np.flatnonzero(endless(process.menus, better))  # Only noise can close a loop.
        better[stuck] = policy[stuck]
    return better
