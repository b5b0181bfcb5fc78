"""What an answer gets beyond its tolerance: a law sums to 1, and a tiny number has digits.

``rates`` are those of the chain, or ``None`` for a level chain.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import ENTRYWISE_STATES, UNDERFLOW, OverBudget, at_most, charged
from sparsemc.core.result import Result, plain, revised
from sparsemc.core.selection import LAW_SLACK
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.queries.question import Call

#: ``solve(call, most_states=inf)``. It raises ``OverBudget`` rather than cut a level chain larger.
Solve: TypeAlias = Callable[..., Result]

#: The relative error with which an answer has its leading digits.
_LEADING = 1e-4
#: The search for those may take this many times the products of the first solve, and besides
#: a fraction of a second: so many entries of the matrix, in no more than so many products.
_EFFORT, _SPARE_ENTRIES, _SPARE_PRODUCTS = 3, 3e8, 20_000
#: Truncations of a level chain cost time without any product. They may grow to this many times
#: the states of the first solve, or to so many states if that is more.
_GROWTH, _SPARE_STATES = 4, 10_000
#: Scaling a law to a sum of 1 can double its error.
_LAW_SHARE = 0.45


def summing_to_one(solve: Solve, call: Call, rates: Rates | None) -> Result:
    """A law whose bare value passes for one, however loose the tolerance.

    Raising an entry to 0 brings it nearer to the truth. Dividing a nonnegative vector by its sum
    ``s`` then moves it by ``|1 - s|`` in the 1-norm, and each entry by the share ``|1 - s| / s``.
    The solve leaves room for that. Where it cannot, the law stays as the tolerance gives it.
    """
    asked, result = call.request, None
    if asked.rtol + asked.atol > LAW_SLACK / 2:
        rtol, atol = _LAW_SHARE * min(asked.rtol, 0.1), _LAW_SHARE * min(asked.atol, 0.1)
        with contextlib.suppress(ConvergenceError):
            result = solve(call.anew(rtol, atol, asked.progress))
    if result is None:
        return solve(call.anew(asked.rtol, asked.atol, asked.progress))
    law = np.maximum(result.value, 0.0, out=result.value)
    total = law.sum(axis=-1) if rates is None else rates.total(law.sum(axis=-1))
    total = np.where(np.abs(1 - total) > LAW_SLACK / 2, total, 1.0)
    law /= total[..., np.newaxis]
    moved = np.where(
        total != 1, np.abs(1 - total) / np.minimum(total, 1) * 1.001 + 4 * UNIT_ROUNDOFF, 0.0
    )
    stats = dict(result.stats)
    if "entrywise" in stats:
        stats["entrywise"] += (1 + stats["entrywise"]) * float(moved.max(initial=0.0))
    return revised(result, error=plain(result.error + moved), stats=stats)


def with_digits(solve: Solve, call: Call, rates: Rates | None) -> Result:
    """The answer, solved again for the leading digits of the values that only ``atol`` let pass.

    The second solve is given up after a count of products or of states, so the outcome never
    depends on the clock. Each value comes from the solve that has the smaller bound for it.
    """
    asked, times = call.request, call.question.times_in(call.arguments)
    with at_most(np.inf):
        first = solve(call.anew(asked.rtol, asked.atol, asked.progress))
        spent, rtol = first.stats["products"] + charged(), max(asked.rtol, _LEADING)
    if asked.rtol == 0 or np.ndim(first.error) < np.ndim(first.value):
        return first
    small = isinstance(rates, SparseRates) and rates.n <= ENTRYWISE_STATES
    if call.arguments.get("all_states") and not small:  # Some state is always far from it all.
        return first
    size = np.abs(first.value)
    lacking = (first.error > rtol * size + UNDERFLOW) & (first.error <= 2 * asked.atol)
    if not np.any(lacking):
        return first
    rows: Any = ...
    changes = {}
    if times and first.times is not None:
        rows = lacking.reshape(len(lacking), -1).any(axis=1)
        changes[times] = first.times[rows]
    states = _GROWTH * first.stats.get("states", 0)
    work = 4 * states if rates is None else rates.total(rates.work)  # A few jumps from each state.
    spare = min(_SPARE_ENTRIES / max(work, 1), _SPARE_PRODUCTS)
    with at_most(_EFFORT * spent + spare), contextlib.suppress(OverBudget, ModelError):
        try:
            second = solve(call.anew(rtol, 0.0, **changes), max(states, _SPARE_STATES))
        except ConvergenceError as missed:
            second = missed.result
        return _merged(first, second, rows)
    return first


def _merged(first: Result, second: Result, rows: Any) -> Result:
    """``first``, with the values of its ``rows`` from ``second`` where those are better."""
    value, error = np.array(first.value), np.array(first.error)
    better = (second.error < error[rows]) & ~np.isnan(second.value)
    if not better.any() or second.proved < first.proved:
        return first
    value[rows] = np.where(better, second.value, value[rows])
    error[rows] = np.where(better, second.error, error[rows])
    kept = [] if better.all() and better.size == value.size else first.method.split("+")
    work = {k: first.stats[k] + second.stats[k] for k in ("iterations", "products", "seconds")}
    work["attempts"] = [*dict.fromkeys([*first.stats["attempts"], *second.stats["attempts"]])]
    method = "+".join(dict.fromkeys([*kept, *second.method.split("+")]))
    stats = {**first.stats, **second.stats, **work}
    return revised(first, value=plain(value), error=plain(error), method=method, stats=stats)
