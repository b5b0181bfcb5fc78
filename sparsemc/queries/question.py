"""What every question does around its solve, whatever the chain."""

from __future__ import annotations

import contextlib
import functools
import inspect
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ParamSpec

import numpy as np

from sparsemc.core import memory, request
from sparsemc.core.chain import Chain
from sparsemc.core.result import Result
from sparsemc.core.selection import LAW_SLACK
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

P = ParamSpec("P")
Ask = Callable[..., Result]

_LAWS = ("transient", "stationary", "quasi_stationary")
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


def question(solve: Callable[P, Result]) -> Callable[P, Result]:
    """Make a public question of a function that answers it for a finite chain.

    The question also takes a ``LevelChain``. A law that it gives serves as a start, a number that
    is smaller than ``atol`` gets its leading digits, and values by state know their variables.
    """
    signature, law = inspect.signature(solve), solve.__name__ in _LAWS
    defaults = {name: p.default for name, p in signature.parameters.items()}

    @functools.wraps(solve)
    def public(*args: P.args, **kwargs: P.kwargs) -> Result:
        given = {**defaults, **signature.bind(*args, **kwargs).arguments}
        # A question may be solved more than once, which would use an iterator up.
        given |= {key: _listed(v, key) for key, v in given.items() if isinstance(v, Iterator)}
        chain, ask = given["chain"], functools.partial(_on_any_chain, solve, given)
        by_state = isinstance(chain, Chain) and (law or given.get("all_states"))
        variables = chain._variables if by_state else {}
        if request.is_nested():
            return ask()._over(variables=variables)
        try:
            with request.at_most(np.inf):
                result = _summing_to_one(ask, given) if law else _with_digits(ask, given)
        except ConvergenceError as missed:
            missed.result._over(variables=variables)
            if isinstance(chain, Chain) and chain._rates.advice:
                missed.args = (f"{missed} {chain._rates.advice}",)
            raise
        if law and not isinstance(chain, Chain):
            cut = chain._cut(result.stats["levels"])
            return result._over(levels={"level": cut.level, "phase": cut.phase})
        return result._over(variables=variables)

    return public


def _listed(items: Iterator[Any], what: str) -> list[Any]:
    count = operator.length_hint(items)
    memory.require(40 * count, f"{what}, with {count:,} items,", "Give fewer.")
    return list(items)


def _on_any_chain(
    solve: Ask, given: dict[str, Any], most_states: float = np.inf, **changes: Any
) -> Result:
    """The answer, or ``OverBudget`` if it takes a truncation of more than ``most_states``."""

    @functools.wraps(solve)
    def on_truncation(chain: Chain, **keywords: Any) -> Result:
        if chain.n_states > most_states:
            raise request.OverBudget
        return solve(chain, **keywords)

    arguments = given | changes
    if not isinstance(given["chain"], Chain):
        # Imported here, as it needs the questions, and a finite chain does not need it.
        from sparsemc.queries import level_growth

        if isinstance(given["chain"], level_growth.LevelChain):
            return level_growth.answer(on_truncation, **arguments)
    return solve(**arguments)


def _summing_to_one(ask: Ask, given: dict[str, Any]) -> Result:
    """A law whose bare value passes for one, however loose the tolerance.

    Raising an entry to 0 brings it nearer to the truth. Dividing a nonnegative vector by its sum
    ``s`` then moves it by ``|1 - s|`` in the 1-norm, and each entry by the share ``|1 - s| / s``.
    The solve leaves room for that. Where it cannot, the law stays as the tolerance gives it.
    """
    asked = request.Request.checked(given["rtol"], given["atol"], "auto", None, ())
    if asked.rtol + asked.atol <= LAW_SLACK / 2:
        return ask()
    try:
        result = ask(rtol=_LAW_SHARE * min(asked.rtol, 0.1), atol=_LAW_SHARE * min(asked.atol, 0.1))
    except ConvergenceError:
        result = None
    if result is None:
        return ask()
    law = np.maximum(result.value, 0.0, out=result.value)
    total, chain = law.sum(axis=-1), given["chain"]
    total = chain._rates.total(total) if isinstance(chain, Chain) else total
    total = np.where(np.abs(1 - total) > LAW_SLACK / 2, total, 1.0)
    law /= total[..., np.newaxis]
    moved = np.where(
        total != 1, np.abs(1 - total) / np.minimum(total, 1) * 1.001 + 4 * UNIT_ROUNDOFF, 0.0
    )
    stats = dict(result.stats)
    if "entrywise" in stats:
        stats["entrywise"] += (1 + stats["entrywise"]) * float(moved.max(initial=0.0))
    error = result.error + moved
    return replace(result, error=error if error.ndim else float(error), stats=stats)


def _with_digits(ask: Ask, given: dict[str, Any]) -> Result:
    """The answer, solved again for the leading digits of the values that only ``atol`` let pass.

    The second solve is given up after a count of products or of states, so the outcome never
    depends on the clock. Each value comes from the solve that has the smaller bound for it.
    """
    first, chain, rtol = ask(), given["chain"], max(given["rtol"], _LEADING)
    if given["rtol"] == 0 or np.ndim(first.error) < np.ndim(first.value):
        return first
    if given.get("all_states") and not _is_small(chain):  # Some state is always far from it all.
        return first
    size = np.abs(first.value)
    lacking = (first.error > rtol * size + request.UNDERFLOW) & (first.error <= 2 * given["atol"])
    if not np.any(lacking):
        return first
    rows: Any = ...
    changes = {"rtol": rtol, "atol": 0.0, "progress": None}
    if first.times is not None:
        rows = lacking.reshape(len(lacking), -1).any(axis=1)
        changes["within" if "within" in given else "t"] = first.times[rows]
    if isinstance(chain, Chain):
        work = chain._rates.total(chain._rates.work)
    else:
        changes["most_states"] = max(_GROWTH * first.stats["states"], _SPARE_STATES)
        work = 4 * _GROWTH * first.stats["states"]  # A few jumps from each state.
    spare = min(_SPARE_ENTRIES / max(work, 1), _SPARE_PRODUCTS)
    most = _EFFORT * first.stats["products"] + spare
    with request.at_most(most), contextlib.suppress(request.OverBudget, ModelError):
        try:
            return _merged(first, ask(**changes), rows)
        except ConvergenceError as missed:
            return _merged(first, missed.result, rows)
    return first


def _is_small(chain: Chain) -> bool:
    return isinstance(chain._rates, SparseRates) and chain.n_states <= request.ENTRYWISE_STATES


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
    return replace(
        first,
        value=value if value.ndim else float(value),
        error=error if error.ndim else float(error),
        method="+".join(dict.fromkeys([*kept, *second.method.split("+")])),
        stats={**first.stats, **second.stats, **work},
    )
