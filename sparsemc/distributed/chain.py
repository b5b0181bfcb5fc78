"""A chain of which each rank holds a run of states."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core import selection
from sparsemc.core.answers.matching import carried_over
from sparsemc.core.chain import CTMC, DTMC, Named, chain_of, described
from sparsemc.core.parts import Catalog, ChainParts, Deferred
from sparsemc.core.result import Result
from sparsemc.distributed import faults, slices
from sparsemc.distributed.rates.shared_rates import SharedRates
from sparsemc.distributed.world import world
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector


class Chain:
    """A CTMC or DTMC whose states are shared out among all ranks.

    ``read`` and the ``from_`` functions make one. An index always counts over the whole chain. A
    vector or a mask always covers just the states ``owned``, and a function that makes it from
    that range may stand in its place.

    Parameters
    ----------
    rates : object
        This rank's rates between different states, as those functions make them.
    loops : ndarray
        The rate or probability of each owned state's jump to itself.
    discrete : bool
        Whether time is discrete.
    """

    def __init__(self, rates: SharedRates, loops: Vector, discrete: bool) -> None:
        self._rates, kind, shares = rates, "dtmc" if discrete else "ctmc", rates.shares
        self._parts = ChainParts(kind, rates, loops, first=shares.own.start, n_whole=shares.count)
        #: For each name that pays for jumps, what a state and its jumps earn per unit time or step.
        self._earnings: dict[str, Vector] = {}

    @property
    def _local(self) -> CTMC | DTMC:
        """This rank's part, which is what the engine's questions take."""
        return chain_of(self._parts)

    def _described(
        self,
        labels: Named = None,
        rewards: Named = None,
        transition_rewards: Named = None,
        variables: Named = None,
        constants: Named = None,
    ) -> Chain:
        """Give the new chain its names."""
        with faults.alone():
            vectors = (_each(v, self._vector) for v in (rewards, transition_rewards, variables))
            bare = self._parts.replace(constants=constants or {})
            self._parts = parts = described(bare, None, _each(labels, self._set), *vectors)
        if parts.jump_rewards:
            jumps = np.column_stack([*self._rates.summed_exit(), parts.loops]).ravel()
            self._earning({name: self._rate_of(name, jumps) for name in parts.jump_rewards})
        return self

    def _rate_of(self, name: str, jumps: Vector) -> Vector:
        """``jumps`` has three parts for each state, whose sum is the rate of all its jumps."""
        paid = self._parts.jump_rewards.raw(name)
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
        self._parts = self._parts.replace(jump_rewards=Catalog(dict.fromkeys(earnings, nothing)))

    @property
    def kind(self) -> str:
        """Either "ctmc" or "dtmc"."""
        return self._parts.kind

    @property
    def n_states(self) -> int:
        """The states of all ranks together."""
        return self._rates.shares.count

    @property
    def owned(self) -> range:
        """The states of this rank. There may be none."""
        return self._rates.shares.own

    @property
    def initial(self) -> Vector | None:
        """The law at time 0 on the states ``owned``, or ``None`` if there is no single start."""
        return self._local.initial

    @property
    def labels(self) -> Mapping[str, Mask]:
        """Sets by name, as masks on the states ``owned``."""
        return self._parts.labels

    @property
    def rewards(self) -> Mapping[str, Vector]:
        """What each of the states ``owned`` earns per unit time or per step, by name."""
        return self._parts.rewards

    @property
    def variables(self) -> Mapping[str, Any]:
        """The value of each model variable in the states ``owned``, by name."""
        return self._parts.variables

    def with_initial(self, initial: Any) -> Chain:
        """Give the same chain another start. All ranks make this call.

        Parameters
        ----------
        initial : int, str, array_like, callable or Result
            An index, a label of one state, or this rank's part of a law. A ``Result`` passes its
            error on to later answers.

        Returns
        -------
        Chain
            The new chain, which shares this one's storage.
        """
        chain = copy.copy(self)
        with faults.together(), faults.alone():
            given = self._vector(initial)
            if isinstance(initial, Result):
                given = Result(given, initial.error, initial.proved, initial.method)
            chain._parts = selection.started(self._parts, given, _total_once_checked)
        return chain

    def __repr__(self) -> str:
        return f"<{self.kind.upper()} with {self.n_states:,} states on {world().size} ranks>"

    def _vector(self, given: Any) -> Any:
        if isinstance(given, Result):
            return carried_over(given, self._parts.state_space, "This rank's part of the result")
        values = given(self.owned) if callable(given) else given
        if getattr(values, "shape", None) == (self.n_states,) != (len(self.owned),):
            raise ModelError(
                f"A vector has entries for all {self.n_states:,} states. Give each rank just those "
                "of chain.owned, or a function that makes them from that range."
            )
        return values

    def _set(self, given: Any) -> Any:
        """As ``_vector``, but indices may be as many as all the states."""
        given = given(self.owned) if callable(given) else given
        return self._vector(given) if getattr(given, "dtype", None) == np.bool_ else given


def _total_once_checked(local: Any) -> Any:
    """The sum over the ranks. One that has found a fault instead meets the others first."""
    with faults.alone():
        pass
    return world().total(local)


def _each(named: Any, change: Any) -> Any:
    if not isinstance(named, Mapping):
        return named
    entries = getattr(named, "entries", named)  # Those of a catalog stay deferred.
    return {name: change(given) for name, given in entries.items()}


def require_shared(chain: object) -> None:
    if not isinstance(chain, Chain):
        raise ModelError(
            f"chain is a {type(chain).__name__}, which one process holds whole. Make it with "
            "sparsemc.distributed.read, from_rules, from_operator or from_rows."
        )
