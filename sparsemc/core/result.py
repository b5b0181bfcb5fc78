"""The answer to a question."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from sparsemc.core.display import display
from sparsemc.core.extras import require
from sparsemc.core.states import States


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

    # These are no fields, so ``dataclasses.replace`` leaves them behind with the old value.
    #: The variables of the states along the last axis.
    _variables: ClassVar[Mapping[str, Any]] = {}
    #: What to print along the last axis, where it runs over closed classes.
    _classes: ClassVar[Sequence[str] | None] = None

    def _over(self, **axis: Any) -> Self:
        """Give a new result its ``variables`` or its ``classes``."""
        self.__dict__.update({f"_{name}": given for name, given in axis.items() if given})
        return self

    def _states(self) -> States:
        """The states along the last axis."""
        return States(np.shape(self.value)[-1], self.states, self._variables)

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
