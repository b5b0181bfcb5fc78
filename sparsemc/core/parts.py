"""The inside of a chain, for the package's own code."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sparsemc.core.catalog import Catalog
from sparsemc.core.rates import Rates
from sparsemc.core.states import States
from sparsemc.numerics.arrays import Mask, Vector


@dataclass(frozen=True, eq=False)
class ChainParts:
    """All that a chain holds. Nothing is checked here, and no array may be changed."""

    #: "ctmc" or "dtmc".
    kind: str
    rates: Rates
    #: The rate or probability of each state's jump to itself.
    loops: Vector
    #: An index, a law, or ``None`` where the user has yet to choose.
    start: int | Vector | None = None
    #: How far ``start`` may be from the law that was meant, in the 1-norm.
    start_error: float = 0.0
    #: Whether ``start_error`` is a bound, and not an estimate.
    start_proved: bool = True
    #: The names of the states, if they have any.
    states: Sequence[Hashable] | None = None
    variables: Catalog[Any] = field(default_factory=Catalog)
    labels: Catalog[Mask] = field(default_factory=Catalog)
    rewards: Catalog[Vector] = field(default_factory=Catalog)
    #: Each is a CSR matrix, or a vector of what any jump out of a state pays.
    jump_rewards: Catalog[Any] = field(default_factory=Catalog)
    #: Values for the names in expressions that are not variables.
    constants: Mapping[str, Any] = field(default_factory=dict)
    #: The index that messages give to state 0, where this is one rank's part of a chain.
    first: int = 0

    @property
    def n_states(self) -> int:
        return self.rates.n

    @property
    def state_space(self) -> States:
        return States(self.n_states, self.states, self.variables)

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """The index of each named state."""
        return dict(zip(self.states or (), range(self.n_states), strict=False))

    def replace(self, **changes: Any) -> ChainParts:
        """A copy with some fields changed. It shares the others, and the table of ``numbers``."""
        other = dataclasses.replace(self, **changes)
        if other.states is self.states and "numbers" in vars(self):
            vars(other)["numbers"] = self.numbers
        return other
