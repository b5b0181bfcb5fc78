"""The law of a variable or an expression, under a distribution over the states."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sparsemc.core import selection
from sparsemc.core.answers.axes import Axes
from sparsemc.core.answers.matching import carried_over, levels_of
from sparsemc.core.parts import ChainParts
from sparsemc.core.request import ENTRYWISE_STATES
from sparsemc.core.result import Result, inexact_in, result_on
from sparsemc.core.states import States, row_ranks
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError, suggest
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.queries.evaluator import AnyChain, built

#: A law's sum is checked only to catch other vectors, so single precision passes.
_SUM_SLACK = 1e-4


def marginal(chain: AnyChain, law: Result | Any, *by: Any) -> Result:
    """Sum a distribution by one or more functions of the state.

    Adding up entries does not expand the 1-norm, so the error is that of ``law``, plus rounding.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain whose states the law is on, or a model of it.
    law : Result or array_like
        What ``transient``, ``stationary`` or ``quasi_stationary`` gave, or a plain distribution,
        which counts as exact. A result of another chain is matched by variables, or else by names.
    *by : str, array_like or callable
        Variables, labels, expressions or vectors. Those of a ``LevelChain`` are ``level``,
        ``phase``, expressions of the two, and functions of the level.

    Returns
    -------
    Result
        ``states`` lists the values that some state takes, in rising order: tuples, if there are
        several functions. ``value`` has their probabilities, with a row for each time.
        ``stats["variables"]`` names the functions.

    Examples
    --------
    >>> from sparsemc import CTMC
    >>> chain = CTMC([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], variables={"n": [0, 1, 2]})
    >>> parity = marginal(chain, [0.25, 0.5, 0.25], "n % 2")
    >>> parity.states, parity.value.tolist()
    ((0, 1), [0.5, 0.5])
    """
    if not by:
        raise ModelError("marginal has nothing to sum by. Name a variable, after the law.")
    values, subject = law, built(chain)
    if isinstance(subject, ChainParts):
        if isinstance(law, Result) or np.ndim(law) < 2:
            values = selection.in_order(subject, law, "law", law=True)
        values = real_array(values, "law").astype(np.float64, copy=False)
        columns = [column_of(subject, function) for function in by]
    else:
        if isinstance(law, Result) and (own := levels_of(law)):
            cut = subject._cut(max(int(own["level"].max()), 0) + 1)
            values = carried_over(law, States(cut.n, None, cut.variables), "law", law=True)
        values = real_array(values, "law").astype(np.float64, copy=False)
        cut = subject._cut(subject._levels_in(values))
        columns = [cut.values(function, "by") for function in by]
    given = law if isinstance(law, Result) else Result(values, 0.0, not inexact_in(law), "sum")
    _require_distribution(values, given.error, columns[0].size)
    return summed(given, by, *sums_by(columns, values), sum_rounding(values.shape[-1]))


def sums_by(columns: list[Any], laws: Any) -> tuple[tuple[Hashable, ...], Any]:
    """The combinations of values that occur, in order, and each law's mass on them."""
    names, groups = _groups(columns)
    sums = np.array([_sums(groups, row, len(names)) for row in laws.reshape(-1, groups.size)])
    return names, sums.reshape(*laws.shape[:-1], len(names))


def sum_rounding(n: int) -> float:
    """The 1-norm of the rounding of ``sums_by``, for a law on ``n`` states."""
    return 2 * UNIT_ROUNDOFF + 4 * (n * UNIT_ROUNDOFF) ** 2


def summed(
    given: Result, by: Sequence[Any], names: Sequence[Hashable], sums: Any, rounding: float
) -> Result:
    """The result of ``marginal``, from the sums of the law ``given``."""
    stats = {**given.stats, "variables": [_title(function) for function in by]}
    if "entrywise" in stats:  # It is stated for small chains only, and no term is negative.
        stats["entrywise"] += (1 + stats["entrywise"]) * 2 * ENTRYWISE_STATES * UNIT_ROUNDOFF
    axes = Axes(given.times, names, law=True, by=stats["variables"])
    error = (given.error + rounding) * (1 + 4 * UNIT_ROUNDOFF)
    return result_on(axes, sums, error, given.proved, given.method, stats)


def _title(function: Any) -> str:
    name = function if isinstance(function, str) else getattr(function, "__name__", "<vector>")
    return "value" if name.startswith("<") else name


def column_of(chain: ChainParts, function: Any) -> Any:
    if not isinstance(function, str):
        return selection.variable(chain, function, "by")
    values = selection.evaluate(chain, function)
    if values is None:
        known = [*chain.variables, *chain.labels]
        raise ModelError(
            f"The chain has no variable or label {function!r}. {suggest(function, known)}"
        )
    return values


def _require_distribution(values: Any, error: Any, n: int) -> None:
    fix = "Give what transient or stationary returned for this chain."
    if values.ndim not in (1, 2) or values.shape[-1] != n:
        raise ModelError(f"law has shape {values.shape}, and the chain has {n} states. {fix}")
    if np.shape(error) not in ((), values.shape[:-1]):
        raise ModelError(f"law has an answer for each start, and is no distribution. {fix}")
    totals = np.abs(values).sum(axis=-1)
    slack = error + _SUM_SLACK
    if not np.all((np.abs(totals - 1) <= slack) & (np.abs(values.sum(axis=-1) - 1) <= slack)):
        raise ModelError(f"law is no distribution: its sum is {values.sum(axis=-1)}. {fix}")


def _groups(columns: list[Any]) -> tuple[tuple[Hashable, ...], Indices]:
    """The combinations of values that occur, in order, and each state's place among them."""
    groups = row_ranks(columns)
    member = np.empty(groups.max() + 1, np.intp)
    member[groups] = np.arange(groups.size)
    taken = [column[member].tolist() for column in columns]
    return tuple(zip(*taken, strict=True) if len(taken) > 1 else taken[0]), groups


def _sums(groups: Indices, law: Vector, count: int) -> Any:
    """The sum over each group, rounded about once.

    The high parts are multiples of ``4 * UNIT_ROUNDOFF`` whose sums stay below 4, so they add
    exactly. Each low part is at most ``4 * UNIT_ROUNDOFF``, so ``n`` of them add within ``4 * (n *
    UNIT_ROUNDOFF)**2``.
    """
    high = (law + 3.0) - 3.0
    return np.bincount(groups, high, count) + np.bincount(groups, law - high, count)
