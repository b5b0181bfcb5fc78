"""The answer to a question."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sparsemc.core.answers.axes import Axes, axes_of
from sparsemc.core.display import display
from sparsemc.core.extras import require

_BESIDE_AXES = ("value", "error", "proved", "method", "stats")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A value, and how far it can be from the truth.

    Attributes
    ----------
    value
        A float or an array. ``float(result)`` and ``np.asarray(result)`` give it too.
    error
        A bound on the distance to the true value; for a distribution, on its 1-norm. There is
        one per time where ``t`` is a sequence, and one per state under ``all_states``.
    proved
        Whether ``error`` follows from a theorem, rounding included, or is an estimate.
    method, stats
        What ran, and its ``iterations``, ``products`` and ``seconds``.
    states
        The chain's state names, where the last axis of ``value`` runs over named states.
    times
        The times, where the first axis of ``value`` runs over a sequence of them.

    Examples
    --------
    A result prints with the digits that its bound supports.

    >>> Result(0.123456789, 3e-5, True, "gth")
    0.12346 ± 4e-05 (proved, gth)
    """

    value: Any
    error: Any
    proved: bool
    method: str
    stats: Mapping[str, Any] = field(default_factory=dict)
    states: Sequence[Hashable] | None = field(default=None, kw_only=True)
    times: Any = field(default=None, kw_only=True)

    def _over(self, **axis: Any) -> Self:
        vars(self)["_axes"] = replace(axes_of(self), **{k: v for k, v in axis.items() if v})
        return self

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

    def to_pandas(self) -> Any:
        """A copy of the value as a ``Series`` by state or time, or a ``DataFrame`` by both.

        Its ``attrs`` hold ``error``, ``proved`` and ``method``. A number gives a series of one.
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
    vars(result)["_axes"] = axes  # It is no field, so the public constructor does not have it.
    return result


def revised(result: Result, **changes: Any) -> Result:
    """A copy with other fields, or other fields of its ``Axes``. All the rest is kept."""
    own = {name: changes.pop(name, getattr(result, name)) for name in _BESIDE_AXES}
    return result_on(replace(axes_of(result), **changes), **own)
