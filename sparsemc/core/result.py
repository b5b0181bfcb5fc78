"""The answer to a question."""

from __future__ import annotations

import itertools
import numbers
import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsemc.core.answers.arithmetic import Operation, below, combined, lower_limit, operand
from sparsemc.core.answers.axes import Axes, axes_of, entry_errors
from sparsemc.core.answers.plain import jsonable
from sparsemc.core.display import display
from sparsemc.core.extras import require
from sparsemc.errors import ConvergenceError
from sparsemc.pickles import Stored

_BESIDE_AXES = ("value", "error", "proved", "method", "stats")


def _arithmetic(operation: Operation, *, reflected: bool = False) -> Any:
    def method(self: Result, other: Any) -> Any:
        if not _keeps_bounds(other):
            return NotImplemented
        pair = (other, self) if reflected else (self, other)
        axes, value, error, proved = combined(operation, *map(operand, pair))
        return result_on(axes, plain(value), plain(error), proved, *_joint_work(pair))

    return method


def _comparison(sign: str) -> Any:
    def method(self: Result, other: Any) -> Any:
        if not _keeps_bounds(other):
            return NotImplemented
        pair = (self, other) if "<" in sign else (other, self)
        holds, fails = below(*map(operand, pair), strictly="=" not in sign)
        if not np.all(holds | fails):
            right = display.headline(other) if isinstance(other, Result) else other
            raise ConvergenceError(
                f"The error bound does not decide whether {display.headline(self)} {sign} {right}. "
                "Ask with a smaller rtol or atol, or compare .value.",
                self,
            )
        return holds if holds.ndim else bool(holds)

    return method


#: No argument that is accepted has lists or dicts nested more deeply.
_NESTING = 16


class _WithAxes(Stored):
    """Keeps a result's axes in a slot, so that its fields and its ``vars`` are the public ones."""

    __slots__ = ("_axes",)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_axes": getattr(self, "_axes", None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False, repr=False)
class Result(_WithAxes):
    """A value, and how far it can be from the truth.

    ``+``, ``-``, ``*`` and ``/`` with Python's numbers and other results give a result, whose
    bound covers theirs. ``<``, ``<=``, ``>`` and ``>=`` answer where the bound decides, and else
    raise ``ConvergenceError``. Beside a NumPy array or scalar, a result is just its value.

    Parameters
    ----------
    value : float or ndarray
        The answer. ``float(result)`` and ``np.asarray(result)`` give it too.
    error : float or ndarray
        A bound on the distance to the true value. There is one per time where ``t`` is a
        sequence, and one per state under ``all_states``. If it lacks the last axis of ``value``,
        as for a distribution, it bounds the 1-norm along that axis.
    proved : bool
        Whether ``error`` follows from a theorem, rounding included, or is an estimate.
    method : str
        What found the value.
    stats : mapping, optional
        The work done: ``iterations``, ``products``, ``seconds``, and the methods that were tried
        as ``attempts``.
    states : sequence, optional
        The chain's state names, where the last axis of ``value`` runs over named states.
    times : ndarray, optional
        The times, where the first axis of ``value`` runs over a sequence of them.

    Examples
    --------
    A result prints with the digits that its bound supports.

    >>> share = Result(0.123456789, 3e-5, True, "gth")
    >>> share
    0.12346 ± 4e-05 (proved, gth)
    >>> 100 * (1 - share)
    87.654 ± 0.004 (proved, gth)
    >>> share < 0.124
    True
    """

    value: Any
    error: Any
    proved: bool
    method: str
    stats: Mapping[str, Any] = field(default_factory=dict)
    states: Sequence[Hashable] | None = field(default=None, kw_only=True)
    times: Any = field(default=None, kw_only=True)

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, reflected=True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, reflected=True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, reflected=True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, reflected=True)
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")

    def __neg__(self) -> Result:
        value = plain(-np.asarray(self.value, float))
        return revised(self, value=value, stats=_joint_work([self])[1])

    @property
    def lower(self) -> Any:
        """The least that the true value can be, entry by entry."""
        return plain(lower_limit(operand(self).entries))

    @property
    def upper(self) -> Any:
        """The most that the true value can be, entry by entry."""
        return plain(0.0 - lower_limit(-operand(self).entries))

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain data, as the command's ``--json`` does.

        Returns
        -------
        dict
            ``value``, ``error``, ``proved``, ``method`` and ``seconds``; and where they apply,
            ``times``, ``states``, a marginal's ``variables``, and a model's ``reading`` and
            ``policy``. Arrays are lists. The numbers that JSON lacks are ``"inf"``, ``"-inf"``
            and ``"nan"``. An answer that comes without a bound has ``None`` as its error.
        """
        axes, shape = axes_of(self), np.shape(self.value)
        optional = {key: self.stats.get(key) for key in ("reading", "policy")}
        optional["times"] = self.times
        if len(shape) > (self.times is not None):
            names = axes.names(shape[-1])
            optional["states"] = np.arange(shape[-1]) if names is None else names[:]
            optional["variables"] = axes.by or None
        unbounded = np.size(self.error) and np.isnan(np.asarray(self.error, float)).all()
        always = {
            "value": self.value,
            "error": None if unbounded else self.error,
            "proved": bool(self.proved),
            "method": self.method or None,
            "seconds": self.stats.get("seconds"),
        }
        return dict(jsonable(always | {k: v for k, v in optional.items() if v is not None}))

    def to_pandas(self) -> Any:
        """Copy the value into pandas.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A series by state or time, or a frame by both. A number gives a series of one. Its
            ``attrs`` hold ``error``, ``proved`` and ``method``.
        """
        pandas = require("pandas", "to_pandas")
        value = np.array(self.value, ndmin=1)
        times = None if self.times is None else pandas.Index(self.times, name="t")
        states = None
        if self.states is not None:
            states = pandas.Index(list(self.states), name="state", tupleize_cols=False)
        if value.ndim == 1:
            table = pandas.Series(value, index=states if times is None else times, name="value")
        else:
            table = pandas.DataFrame(value, index=times, columns=states)
        error = np.asarray(self.error).tolist()  # pandas compares attrs, which arrays would break.
        table.attrs.update(error=error, proved=self.proved, method=self.method)
        return table


def result_on(
    axes: Axes, value: Any, error: Any, proved: bool, method: str, stats: Mapping[str, Any]
) -> Result:
    """A result that states its axes."""
    result = Result(value, error, proved, method, stats, states=axes.states, times=axes.times)
    object.__setattr__(result, "_axes", axes)
    return result


def revised(result: Result, **changes: Any) -> Result:
    """A copy with other fields, or other fields of its ``Axes``. All the rest is kept."""
    own = {name: changes.pop(name, getattr(result, name)) for name in _BESIDE_AXES}
    return result_on(replace(axes_of(result), **changes), **own)


def plain(value: Any) -> Any:
    """A Python float, or an array of doubles."""
    return float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=np.float64)


def inexact_in(given: Any) -> list[Result]:
    """The results in an argument, or in its lists and dicts, that have an error or no proof."""
    results: list[Result] = []
    level = [given]
    for _ in range(_NESTING):  # A whole level at a time, so that long lists take no loop in Python.
        kinds = set(map(type, level))
        results += _those(level, kinds, Result)
        dicts = _those(level, kinds, dict)
        distinct = dict(zip(map(id, dicts), dicts, strict=True))  # Many actions may share one law.
        inner = [*_those(level, kinds, list | tuple), *map(dict.values, distinct.values())]
        if not (level := list(itertools.chain.from_iterable(inner))):
            break
    return [result for result in results if np.any(result.error) or not result.proved]


def _those(items: list[Any], kinds: set[type], wanted: Any) -> list[Any]:
    """The items of the type ``wanted``. ``kinds`` are the types of all of them."""
    fitting = {kind for kind in kinds if issubclass(kind, wanted)}
    if not fitting:
        return []
    return list(itertools.compress(items, map(fitting.__contains__, map(type, items))))


def errors_in(given: Any) -> Any:
    """The same argument, with the error of each number in its place."""
    if isinstance(given, Result):
        errors = plain(entry_errors(given))
        return revised(given, value=errors) if np.ndim(errors) else errors
    if isinstance(given, dict):
        return {key: errors_in(item) for key, item in given.items()}
    return list(map(errors_in, given)) if isinstance(given, list | tuple) else 0.0


def _keeps_bounds(other: Any) -> bool:
    """NumPy's scalars count as real numbers, but like its arrays they are left to NumPy."""
    return isinstance(other, Result | numbers.Real) and not isinstance(other, np.generic)


def _joint_work(operands: Sequence[Any]) -> tuple[str, dict[str, Any]]:
    """The method and the statistics of what is computed from some results and numbers."""
    results = [one for one in dict.fromkeys(operands) if isinstance(one, Result)]
    stats: dict[str, Any] = {}
    for key in ("iterations", "products", "seconds"):
        stats[key] = sum(result.stats.get(key, 0) for result in results)
    tried = (name for result in results for name in result.stats.get("attempts", ()))
    methods = (name for result in results for name in result.method.split("+"))
    return "+".join(dict.fromkeys(methods)), {**stats, "attempts": list(dict.fromkeys(tried))}
