"""What the axes of a result's value run over."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsemc.core.states import States


@dataclass(frozen=True, eq=False)
class Axes:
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

    def names(self, n: int) -> Sequence[Any] | None:
        """What to print for the ``n`` places of the last axis, if there is more than numbers."""
        return self.classes or States(n, self.states, self.variables).printed()


def axes_of(result: Any) -> Axes:
    """The axes that a ``Result``'s question stated.

    One that a user made, or an old pickle holds, has only its fields. These say the rest as the
    docstring of ``Result`` does: it is a law if its entries share one error.
    """
    stated: Axes | None = vars(result).get("_axes")
    law = np.ndim(result.error) < np.ndim(result.value)
    return stated or Axes(result.times, result.states, law, by=result.stats.get("variables", ()))
