"""The one entry to the transient methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.core.rewards import INPUT_ROUNDING
from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.transient import plan, underflow
from sparsemc.solvers.transient.methods import krylov
from sparsemc.solvers.transient.problem import Evolution, Reward, TransientProblem
from sparsemc.solvers.transient.shortcuts.steady_state_detection import Limit

METHODS = tuple(plan.METHODS)
#: The share of the tolerance that a method gets. The rest covers the rounding of its input.
_SHARE = 0.98
#: The doubles that are held at once for each time: in all, and for an answer from each state.
_PER_TIME, _PER_STATE = 20, 10


def evolve(
    rates: Rates,
    start: Vector | None,
    times: Any,
    request: Request,
    *,
    rewards: Sequence[Vector] = (),
    totals: Sequence[Vector] = (),
    loops: Vector | None = None,
    limit: Limit | None = None,
) -> Evolution:
    """Evolve ``start`` under a sub-generator, and answer at every time in one pass.

    Parameters
    ----------
    start
        A nonnegative row vector. ``None`` stands for each state in turn, and needs exactly one
        nonnegative vector in ``rewards`` or ``totals``.
    times
        A 1-D array of valid times, in any order and with repeats. Integers in discrete time.
    rewards, totals
        Column vectors ``r`` of any sign. Each gives a column of the answer, ``rewards`` first:
        ``start exp(Q t) r`` for ``rewards``, and its integral from 0 to ``t`` for ``totals``.
        With neither, the answer is the vector ``start exp(Q t)``.
    loops
        The self-loop probabilities of a DTMC, which make time discrete. Totals then cover the
        steps 0 to ``t - 1``.
    limit
        Gives the long-run law of a chain that does not leak. It is called only for a horizon so
        long that the chain may have settled.

    Returns
    -------
    Evolution
        The best answer found, with a row per time. A missed tolerance is not raised here: pass
        its ``value``, ``error``, ``proved``, ``method`` and ``scale`` to ``request.finish``.
        An answer that cannot fit in memory is refused with a ``ModelError``, before any work.

    Examples
    --------
    >>> from sparsemc.core.chain import CTMC, parts_of
    >>> part = parts_of(CTMC([[-2, 2], [0, 0]])).rates.restrict(np.array([True, False]))
    >>> alive, ones = part.rates, np.ones(1)
    >>> found = evolve(alive, ones, [1.0], Request(), rewards=[ones], totals=[alive.leak])
    >>> found.value.round(6)  # The survival function and the distribution function.
    array([[0.135335, 0.864665]])
    """
    times = np.asarray(times, np.float64 if loops is None else object)
    distinct, order = np.unique(times, return_inverse=True)
    problem = TransientProblem(rates, loops, start, distinct, _columns(rates, rewards, totals))
    idle = problem.fastest == 0 or problem.mass == 0
    still = distinct.size if idle else int(np.count_nonzero(distinct == 0))
    _require_room(problem, order, still)
    parts, method = [], METHODS[0] if request.method == "auto" else request.method
    if still or not distinct.size:
        parts.append(replace(problem, times=distinct[:still]).unmoved(method))
    if still < distinct.size:
        inner = request.within(_SHARE * request.rtol, _SHARE * request.atol)
        solve = partial(plan.solve, limit=limit)
        parts.append(underflow.solve_scaled(replace(problem, times=distinct[still:]), inner, solve))
    if parts[-1].method != krylov.NAME:  # It may have served a trial.
        request.stats.pop("momentum", None)
    return _arranged(problem, parts, order, len(rewards) + len(totals), request)


def require_room(rates: Rates, times: int, doubles: float) -> None:
    """Refuse an answer that takes so many ``doubles`` on some process, unless they fit."""
    what = f"The answer at {times:,} times on {int(rates.total(rates.n)):,} states"
    fix = "Ask for fewer times, or for one number at each, such as an expected reward."
    memory.require(8 * rates.largest(float(doubles)), what, fix)


def _require_room(problem: TransientProblem, order: Any, still: int) -> None:
    distinct, n = problem.times.size, problem.rates.n
    if problem.readings:
        doubles = 4 * order.size * len(problem.rewards)
    elif problem.rewards:
        doubles = _PER_STATE * distinct * n
    else:  # Laws are copied to join those at time 0 to the others, and to change their order.
        copied = order.size * (not _in_order(order)) + distinct * (0 < still < distinct)
        doubles = (distinct + copied) * n
    require_room(problem.rates, order.size, doubles + _PER_TIME * distinct)


def _in_order(order: Any) -> bool:
    return np.array_equal(order, np.arange(order.size))


def _columns(
    rates: Rates, rewards: Sequence[Vector], totals: Sequence[Vector]
) -> tuple[Reward, ...]:
    """The columns that were asked for, then the absolute values of the signed ones."""
    columns = [Reward(r) for r in rewards] + [Reward(r, total=True) for r in totals]
    for j, column in enumerate(list(columns)):
        if rates.largest(-column.vector.min(initial=0.0)) > 0:
            columns[j] = replace(column, absolute=len(columns))
            columns.append(Reward(np.abs(column.vector), column.total))
    return tuple(columns)


def _arranged(
    problem: TransientProblem, parts: list[Evolution], order: Any, width: int, request: Request
) -> Evolution:
    """The parts as one answer, in the caller's order and without the columns added here."""

    def joined(arrays: list[Any]) -> Any:
        whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        if not _in_order(order):
            whole = whole[order]
        return whole[:, :width] if problem.readings else whole

    value = joined([part.value for part in parts])
    scale = joined([part.scale for part in parts])
    error = joined([part.error for part in parts]) + 2 * INPUT_ROUNDING * scale
    entrywise = None
    if problem.entrywise(request):
        entrywise = joined([part.entrywise for part in parts]) + 2 * INPUT_ROUNDING
        error = np.maximum(error, np.minimum(entrywise, 1.0) * scale)
    last = parts[-1]
    return Evolution(value, error, scale, last.method, last.proved, entrywise)
