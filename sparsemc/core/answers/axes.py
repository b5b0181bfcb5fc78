"""What the axes of a result's value run over, and what its error says of each entry."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.states import States
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.pickles import Stored

#: What a relative bound leaves out: the underflow of an entry, or of the entries of a sum.
_UNDERFLOWS = 1e-296
#: A ``Result``, in the modules that it is built on and that therefore cannot import it.
ResultLike: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Axes(Stored):
    """A value has an axis of times first, or an axis of states last, or both, or neither."""

    #: The times, if the first axis runs over a sequence of them.
    times: Any = None
    #: The names along the last axis. Those of a marginal are the values of its functions.
    states: Sequence[Hashable] | None = None
    #: Whether the last axis is a distribution, whose entries share one bound on their 1-norm.
    law: bool = False
    #: The value of each variable in each state.
    variables: Mapping[str, Any] = field(default_factory=dict)
    #: The ``level`` and ``phase`` of a level chain's states. They are matched, but not printed.
    levels: Mapping[str, Any] = field(default_factory=dict)
    #: What to print along the last axis, if it runs over closed classes.
    classes: Sequence[str] | None = None
    #: The names of a marginal's functions.
    by: Sequence[str] = ()

    @property
    def tells_states_apart(self) -> bool:
        return self.states is not None or bool(self.variables or self.levels or self.classes)

    def names(self, n: int) -> Sequence[Any] | None:
        """What to print for the ``n`` places of the last axis, if there is more than numbers."""
        return self.classes or States(n, self.states, self.variables).printed()


def axes_of(result: ResultLike) -> Axes:
    """The axes that a ``Result``'s question stated.

    One that a user made, or an old pickle holds, has only its fields. These say the rest as the
    docstring of ``Result`` does: it is a law if its entries share one error.
    """
    stated: Axes | None = getattr(result, "_axes", None)
    law = np.ndim(result.error) < np.ndim(result.value)
    return stated or Axes(result.times, result.states, law, by=result.stats.get("variables", ()))


def errors_of(result: ResultLike) -> Any:
    """A bound for each entry of the value, as a view that takes no memory."""
    value, error = np.asarray(result.value), np.asarray(result.error, float)
    return np.broadcast_to(
        error.reshape(error.shape + (1,) * (value.ndim - error.ndim)), value.shape
    )


def entry_errors(result: ResultLike, at: Any = ...) -> Any:
    """The least bound of each entry ``at``. ``stats["entrywise"]`` bounds their relative errors.

    A share ``r`` of the truth is at most the share ``r / (1 - r)`` of the value.
    """
    value, errors = np.asarray(result.value)[at], errors_of(result)[at]
    if not (share := result.stats.get("entrywise", 1.0)) < 0.5:
        return errors
    own = value * (share / (1 - share) * (1 + 8 * UNIT_ROUNDOFF)) + _UNDERFLOWS
    return np.where(value > 0, np.minimum(errors, own), errors)
