"""Arithmetic and comparisons of results that keep their bounds."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsemc.core.answers.axes import Axes, ResultLike, axes_of, entry_errors
from sparsemc.core.answers.matching import places_in
from sparsemc.errors import ModelError
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

Operation: TypeAlias = Callable[[Any, Any], Any]


class Operand(NamedTuple):
    """A value with a bound for each entry. A law has one for each row's 1-norm too."""

    entries: Bounded
    axes: Axes
    norm_error: Any = None

    @property
    def by_state(self) -> bool:
        return np.ndim(self.entries.value) > (self.axes.times is not None)


def operand(given: ResultLike | numbers.Real) -> Operand:
    """A result, or a number, which is exact unless it has more digits than a double."""
    if isinstance(given, numbers.Real):
        near = float(given)
        return Operand(Bounded.of(near, 0.0 if near == given else math.ulp(near)), Axes())
    axes, value = axes_of(given), np.asarray(given.value, float)
    entries = Bounded(value, entry_errors(given), proved=bool(given.proved))
    # A range numbers one rank's share of a law, from which no norm can be formed.
    whole_law = axes.law and value.size and not isinstance(axes.states, range)
    return Operand(entries, axes, given.error if whole_law else None)


def combined(operation: Operation, a: Operand, b: Operand) -> tuple[Axes, Any, Any, bool]:
    """The axes, value, error and ``proved`` of a sum, difference, product or quotient.

    Each entry is bounded as ``Bounded`` does it. A sum or difference of laws, or a law times or
    over what is the same in all states, keeps a bound on the 1-norm instead. There an entry's
    bound is affine in the law's error at that entry, with the same slope in all states. So the sum
    of the bounds depends only on the sum of those errors, and the first entry can bear them all.
    """
    laws = a.norm_error is not None, b.norm_error is not None
    scaled = laws[0] and not b.by_state
    law = {operator.mul: scaled or (laws[1] and not a.by_state), operator.truediv: scaled}.get(
        operation, all(laws)
    )
    x, y, axes = _aligned(a, b)
    law = law and np.isfinite(x.value).all() and np.isfinite(y.value).all()
    if law:
        x, y = _error_in_first(x, a.norm_error), _error_in_first(y, b.norm_error)
    with np.errstate(all="ignore"):
        found = operation(x, y)
        error = _beside_infinity(operation, x, y, found)
        if law:
            error = error.sum(axis=-1) * (1 + 2 * (error.shape[-1] + 1) * UNIT_ROUNDOFF)
    error = np.where(np.isnan(error), np.inf, error)
    proved = found.proved and bool(np.isfinite(error).all())
    return replace(axes, law=bool(law)), found.value, error, proved


def _error_in_first(x: Bounded, norm_error: Any) -> Bounded:
    if norm_error is None:
        return x
    error = np.zeros(x.value.shape)
    error[..., 0] = norm_error
    return replace(x, error=error)


def _beside_infinity(operation: Operation, x: Bounded, y: Bounded, found: Bounded) -> Any:
    """The error, which is 0 where an operand that is surely infinite decides the outcome.

    An infinite factor or dividend decides it only if the other operand's sign is certain.
    Overflow has finite operands, and so keeps its infinite error.
    """
    sure = (np.isinf(x.value) | np.isinf(y.value)) & ~np.isnan(found.value)
    sure &= np.isfinite(x.error) & np.isfinite(y.error)
    if operation in (operator.mul, operator.truediv):
        sure &= (found.value == 0) | ((x.signed() != 0) & (y.signed() != 0))
    return np.where(sure, 0.0, found.error)


def _aligned(a: Operand, b: Operand) -> tuple[Bounded, Bounded, Axes]:
    """The entries of both, with like times and like states in like places, and their axes."""
    x, y = a.entries, b.entries
    times = [side.axes.times for side in (a, b) if side.axes.times is not None]
    if len(times) == 2 and not np.array_equal(*times):
        raise ModelError("The two results are for different times. Ask both at the same times.")
    names = [side.axes for side in (a, b) if side.by_state]
    axes = next((own for own in names if own.tells_states_apart), names[0] if names else Axes())
    if len(names) == 2:
        n, m = x.value.shape[-1], y.value.shape[-1]
        if n != m:
            raise ModelError(
                f"One result has {n:,} states, and the other {m:,}. Give two on the same states."
            )
        wanted = replace(a.axes, variables=a.axes.variables or a.axes.levels)
        y = y[..., places_in(b.axes, m, wanted, n)]
    elif names and times and max(x.value.ndim, y.value.ndim) > 1:
        x, y = (s.entries if s.by_state else s.entries[..., np.newaxis] for s in (a, b))
    elif times and (axes.law or axes.tells_states_apart):
        raise ModelError("One result runs over times, and the other over states. Use their .value.")
    try:
        np.broadcast(x.value, y.value)
    except ValueError:
        shapes = f"{np.shape(x.value)} and {np.shape(y.value)}"
        raise ModelError(f"The results have shapes {shapes}. Give two of one shape.") from None
    return x, y, replace(axes, times=times[0] if times else None)


def lower_limit(x: Bounded) -> Any:
    """``value - error``, rounded down. Knuth's two-sum tells which way it was rounded."""
    with np.errstate(all="ignore"):
        limit = x.value - x.error
        taken = limit - x.value
        lost = (x.value - (limit - taken)) - (x.error + taken)
        limit = np.where((lost >= 0) | np.isinf(x.value), limit, np.nextafter(limit, -np.inf))
    return np.where(np.isfinite(x.error), limit, -np.inf)


def below(a: Operand, b: Operand, *, strictly: bool) -> tuple[Any, Any]:
    """Where ``a`` is surely below ``b``, and where it surely is not."""
    x, y, _ = _aligned(a, b)
    holds, fails = (operator.lt, operator.ge) if strictly else (operator.le, operator.gt)
    return holds(-lower_limit(-x), lower_limit(y)), fails(lower_limit(x), -lower_limit(-y))
