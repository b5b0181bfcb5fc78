"""A chain of which each rank holds a run of states."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from sparsemc.core import selection, validation
from sparsemc.core.catalog import Catalog, Deferred, read_only
from sparsemc.core.chain import CTMC, DTMC, Named
from sparsemc.core.matching import carried_over
from sparsemc.core.result import Result
from sparsemc.distributed import faults, slices
from sparsemc.distributed.rates.shared_rates import SharedRates
from sparsemc.distributed.world import world
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF


class Chain:
    """A CTMC or DTMC on all ranks, made by ``read`` or one of the ``from_`` functions.

    An index always counts over the whole chain. A vector or a mask always covers just the states
    ``owned``, and a function that makes it from that range may stand in its place.
    """

    def __init__(self, rates: SharedRates, loops: Vector, discrete: bool) -> None:
        self._shares = rates.shares
        #: This rank's part, which is what the engine's questions take.
        self._local = DTMC.__new__(DTMC) if discrete else CTMC.__new__(CTMC)
        self._local._describe(rates, loops, None, None, None, None, None, None)
        self._local._first = self.owned.start
        self._rates = rates
        #: For each name that pays for jumps, what a state and its jumps earn per unit time or step.
        self._earnings: dict[str, Vector] = {}

    def _described(
        self,
        labels: Named = None,
        rewards: Named = None,
        transition_rewards: Named = None,
        variables: Named = None,
    ) -> Chain:
        """Give the new chain its names."""
        local = self._local
        with faults.alone():
            sets = _each(labels, lambda name, given: self._set(given, f"The label {name!r}"))
            earned, paid, columns = (
                _each(named, lambda _, given: self._vector(given))
                for named in (rewards, transition_rewards, variables)
            )
            local._describe(local._rates, local._loops, None, sets, earned, paid, None, columns)
        if local._jump_rewards:
            jumps = np.column_stack([*self._rates.summed_exit(), local._loops]).ravel()
            self._earning({name: self._rate_of(name, jumps) for name in local._jump_rewards})
        return self

    def _rate_of(self, name: str, jumps: Vector) -> Vector:
        """``jumps`` has three parts for each state, whose sum is the rate of all its jumps."""
        paid = self._local._jump_rewards.raw(name)
        if not isinstance(paid, np.ndarray):
            raise ModelError(f"The transition reward {name!r} is a matrix. Give a vector.")
        indptr, earned = np.arange(0, jumps.size + 1, 3), self.rewards.get(name, 0.0)
        return slices.row_totals(indptr, jumps, np.repeat(paid, 3), earned)

    def _earning(self, earnings: dict[str, Vector]) -> None:
        """Keep the rates of the transition rewards, as the engine would need the whole matrix.

        It is left with just their names, for its messages.
        """
        self._earnings = earnings
        nothing = Deferred(partial(np.zeros, len(self.owned)))
        self._local._jump_rewards = Catalog(dict.fromkeys(earnings, nothing))

    @property
    def kind(self) -> str:
        """Either "ctmc" or "dtmc"."""
        return self._local.kind

    @property
    def n_states(self) -> int:
        """The states of all ranks together."""
        return self._shares.count

    @property
    def owned(self) -> range:
        """The states of this rank. There may be none."""
        return self._shares.own

    @property
    def initial(self) -> Vector | None:
        """The law at time 0 on the states ``owned``, or ``None`` if there is no single start."""
        return None if self._local._start is None else read_only(selection.initial_law(self._local))

    @property
    def labels(self) -> Mapping[str, Mask]:
        return self._local.labels

    @property
    def rewards(self) -> Mapping[str, Vector]:
        return self._local.rewards

    @property
    def variables(self) -> Mapping[str, Any]:
        return self._local.variables

    def with_initial(self, initial: Any) -> Chain:
        """The same chain from an index, a label of one state or a law. This is collective."""
        chain = copy.copy(self)
        chain._local = copy.copy(self._local)
        with faults.together():
            chain._local._start = None if initial is None else self._start(initial)
        return chain

    def __repr__(self) -> str:
        return f"<{self.kind.upper()} with {self.n_states:,} states on {world().size} ranks>"

    def _vector(self, given: Any) -> Any:
        if isinstance(given, Result):
            return carried_over(given, self._local._state_space, "This rank's part of the result")
        values = given(self.owned) if callable(given) else given
        if getattr(values, "shape", None) == (self.n_states,) != (len(self.owned),):
            raise ModelError(
                f"A vector has entries for all {self.n_states:,} states. Give each rank just those "
                "of chain.owned, or a function that makes them from that range."
            )
        return values

    def _set(self, given: Any, what: str) -> Any:
        """A set as this rank's part of the chain takes it. No message is sent."""
        given = given(self.owned) if callable(given) else given
        if isinstance(given, str) or not isinstance(given, Iterable | numbers.Number):
            return given
        plain = isinstance(given, numbers.Number) or hasattr(given, "__array__")
        items = given if plain else list(cast(Iterable[Any], given))
        array = validation.real_array(items, what)
        if array.dtype == bool and array.ndim:
            return self._vector(array)
        if array.size and (array.dtype.kind not in "iu" or array.ndim > 1):
            raise ModelError(f"{what} is {given!r:.60}. Give a label, indices or a Boolean mask.")
        indices, own = array.astype(np.int64).ravel(), self.owned
        if (outside := (indices < 0) | (indices >= self.n_states)).any():
            raise ModelError(
                f"{what} holds the index {indices[outside][0]}. Use 0 to {self.n_states - 1}."
            )
        mask = np.zeros(len(own), bool)
        mask[indices[(indices >= own.start) & (indices < own.stop)] - own.start] = True
        return mask

    def _start(self, initial: Any) -> Vector:
        if not isinstance(initial, str | numbers.Number):
            return self._law(initial)
        with faults.alone():
            mask = selection.state_set(self._local, self._set(initial, "initial"), "initial")
        if (count := world().total(np.count_nonzero(mask))) != 1:
            raise ModelError(
                f"initial is {initial!r}, which holds {count} states. "
                "Name one state, or give a law over them."
            )
        start = np.zeros(mask.size)  # Its pages take no memory until they are written.
        start[mask] = 1.0
        return start

    def _law(self, given: Any) -> Vector:
        with faults.alone():
            array = validation.real_array(self._vector(given), "initial")
            values = selection.probabilities(array, self.owned, "initial")
        total, terms = world().total(np.array([values.sum(), np.count_nonzero(values)]))
        selection.check_total(float(total), terms, array.dtype, "initial")
        return values if abs(total - 1) <= 2 * UNIT_ROUNDOFF else values / total


def _each(named: Any, change: Any) -> Any:
    if not isinstance(named, Mapping):
        return named
    entries = getattr(named, "entries", named)  # Those of a catalog stay deferred.
    return {name: change(name, given) for name, given in entries.items()}


def require_shared(chain: object) -> None:
    if not isinstance(chain, Chain):
        raise ModelError(
            f"chain is a {type(chain).__name__}, which one process holds whole. Make it with "
            "sparsemc.distributed.read, from_rules, from_operator or from_rows."
        )
