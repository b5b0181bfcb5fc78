"""Markov chains in continuous and in discrete time."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory, rewards, selection, validation
from sparsemc.core.catalog import Catalog, Deferred, read_only
from sparsemc.core.labelled import frames
from sparsemc.core.rates import Rates
from sparsemc.core.selection import FIRST, Index
from sparsemc.core.states import States
from sparsemc.errors import ModelError, suggest
from sparsemc.numerics.arrays import Mask, Vector

Named = Mapping[str, Any] | None
Names = Sequence[Hashable] | None


class Chain:
    """What ``CTMC`` and ``DTMC`` share. A chain never changes, and holds copies of its input."""

    #: "ctmc" or "dtmc".
    kind: ClassVar[str]

    _rates: Rates
    #: The rate or probability of each state's jump to itself.
    _loops: Vector
    #: The start: an index, a law, or ``None`` where the user has yet to choose.
    _start: int | Vector | None
    #: Values for the names in expressions that are not variables.
    _constants: Mapping[str, Any] = {}
    #: The index that messages give to state 0, where this is one rank's part of a chain.
    _first: int = 0

    def _describe(
        self,
        rates: Rates,
        loops: Vector,
        initial: Any,
        labels: Named,
        state_rewards: Named,
        transition_rewards: Named,
        states: Names,
        variables: Named,
    ) -> None:
        self._rates, self._loops = rates, loops
        self._states = states
        if states is not None:
            self._check_states(states)
        self._labels: Catalog[Mask] = Catalog({})
        self._variables: Catalog[Any] = self._catalog(variables, "variable", selection.variable)
        self._labels = self._catalog(labels, "label", selection.label)
        self._rewards: Catalog[Vector] = self._catalog(state_rewards, "reward", rewards.per_state)
        self._jump_rewards: Catalog[Any] = self._catalog(
            transition_rewards, "transition reward", rewards.per_jump
        )
        self._start = selection.start(self, initial)

    def _catalog(self, given: Named, kind: str, check: Any) -> Catalog[Any]:
        if isinstance(given, Catalog):
            given = given.entries
        if given is not None and not isinstance(given, Mapping):
            raise ModelError(f"The {kind}s are a {type(given).__name__}. Give a dict by name.")
        entries = {}
        for name, value in (given or {}).items():
            if not isinstance(name, str):
                raise ModelError(f"A {kind} is named {name!r}. Use a string as its name.")
            deferred = isinstance(value, Deferred)
            what = f"The {kind} {name!r}"
            entries[name] = value if deferred else check(self, value, what)
        return Catalog(entries)

    def _check_states(self, states: Sequence[Hashable]) -> None:
        if len(states) != self.n_states:
            raise ModelError(
                f"There are {len(states)} state names for {self.n_states} states. Give one each."
            )
        try:
            numbers = self._numbers
        except TypeError as error:
            raise ModelError(f"A state name is of an {error}. Use strings or tuples.") from None
        if len(numbers) < len(states):
            i = next(i for i, name in enumerate(states) if numbers[name] != i)
            raise ModelError(
                f"States {i} and {numbers[states[i]]} are both named {states[i]!r}. Rename one."
            )

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return dict(zip(self._states or (), range(self.n_states), strict=False))

    @property
    def _state_space(self) -> States:
        return States(self.n_states, self._states, self._variables)

    @property
    def n_states(self) -> int:
        return self._rates.n

    @property
    def initial(self) -> Vector | None:
        """The law at time 0, or ``None`` where the chain has no single start."""
        return None if self._start is None else read_only(selection.initial_law(self))

    @property
    def labels(self) -> Mapping[str, Mask]:
        """Sets of states by name, as masks."""
        return self._labels

    @property
    def rewards(self) -> Mapping[str, Vector]:
        """What each state earns per unit time or per step, by name."""
        return self._rewards

    @property
    def transition_rewards(self) -> Mapping[str, sp.csr_array]:
        """What each jump pays, by name."""
        return rewards.as_matrices(self)

    @property
    def states(self) -> Names:
        """The names of the states, or ``None`` if they have only numbers."""
        return self._states

    @property
    def variables(self) -> Mapping[str, Any]:
        """The value of each model variable in each state, by name."""
        return self._variables

    @property
    def matrix(self) -> sp.csr_array:
        """``Q`` or ``P``, newly assembled. A ``ModelError`` is raised if it cannot fit."""
        rates = self._rates.assembled()
        memory.require(24 * rates.work, "The matrix", "Ask questions of the chain itself instead.")
        diagonal = -rates.exit if self.kind == "ctmc" else self._loops
        return sp.csr_array(rates.matrix + sp.diags_array(diagonal, format="csr"))

    def index(self, state: Hashable) -> int:
        """The number of the state with this name, or that is printed so.

        Without names, a state's name is its number.
        """
        with contextlib.suppress(KeyError, TypeError):
            return Index(self._numbers[state])
        if isinstance(state, str) and (found := selection.printed(self, state)) is not None:
            return selection.only_state(found, repr(state))
        if self._states is None:
            if isinstance(state, int | np.integer) and 0 <= state < self.n_states:
                return int(state)
            raise ModelError(
                f"No state is named {state!r}: the chain has no state names. "
                f"Use an index from 0 to {self.n_states - 1}."
            )
        raise ModelError(f"No state is named {state!r}. {suggest(state, self._states)}")

    def with_initial(self, initial: Any) -> Self:
        """The same chain from another start. The two share their storage.

        A ``Result`` may come from another chain: its states are matched by their variables, or
        else by their names.
        """
        chain = copy.copy(self)
        chain._start = selection.start(self, initial)
        return chain

    def __repr__(self) -> str:
        parts = [f"{self.n_states:,} states"]
        if self._labels:
            parts.append(f"labels {list(self._labels)}")
        if names := [*dict.fromkeys([*self._rewards, *self._jump_rewards])]:
            parts.append(f"rewards {names}")
        return f"<{type(self).__name__} with {', '.join(parts)}>"


class CTMC(Chain):
    """A continuous-time Markov chain with generator ``Q``, whose rows sum to 0.

    Parameters
    ----------
    Q
        Any SciPy sparse matrix, array or nested list. Rows are source states. A pandas
        DataFrame gives the states its row labels as names, and its columns are matched to them.
    initial
        An index, a state name, a label of one state or a law; ``None`` leaves it open.
    labels
        Sets of states by name: Boolean masks, or lists of indices or state names.
    rewards
        Vectors by name, earned per unit time.
    transition_rewards
        Matrices by name, paid per jump. A vector pays for every jump out of a state.
    states
        A name for each state.
    variables
        Arrays by name: the value of a model variable in each state, for use in expressions.

    Examples
    --------
    >>> CTMC([[-1, 1], [4, -4]], states=["up", "down"]).index("down")
    1
    """

    kind = "ctmc"

    def __init__(
        self,
        Q: Any,
        *,
        initial: Any = FIRST,
        labels: Named = None,
        rewards: Named = None,
        transition_rewards: Named = None,
        states: Names = None,
        variables: Named = None,
    ) -> None:
        Q, states = frames.labelled_matrix(Q, _names(states), "Q")
        if _is_operator(Q):
            raise ModelError("Q is an operator. Use CTMC.from_rates, which takes operators.")
        parts = validation.split(Q, "Q", states)
        validation.check_row_sums(parts, 0.0, "Q", states)
        loops = np.zeros(parts.rates.n)
        self._describe(
            parts.rates, loops, initial, labels, rewards, transition_rewards, states, variables
        )

    @classmethod
    def from_rates(
        cls,
        R: Any,
        *,
        initial: Any = FIRST,
        labels: Named = None,
        rewards: Named = None,
        transition_rewards: Named = None,
        states: Names = None,
        variables: Named = None,
    ) -> Self:
        """A chain from its off-diagonal rates: a matrix or a rate operator.

        The diagonal of ``R`` does not move the chain. A positive entry there is a self-loop,
        which matters only in that it earns its transition reward.
        """
        R, states = frames.labelled_matrix(R, _names(states), "R")
        if _is_operator(R):
            from sparsemc.core.operators import as_rates

            rates, loops = as_rates(R)
        else:
            parts = validation.split(R, "R", states)
            rates, loops = parts.rates, np.maximum(parts.diagonal, 0.0)
        chain = cls.__new__(cls)
        chain._describe(
            rates, loops, initial, labels, rewards, transition_rewards, states, variables
        )
        return chain


class DTMC(Chain):
    """A discrete-time Markov chain with transition matrix ``P``, whose rows sum to 1.

    The keywords are those of ``CTMC``, and rewards are earned per step.

    Examples
    --------
    >>> DTMC([[0.9, 0.1], [0.5, 0.5]], labels={"wet": [1]})
    <DTMC with 2 states, labels ['wet']>
    """

    kind = "dtmc"

    def __init__(
        self,
        P: Any,
        *,
        initial: Any = FIRST,
        labels: Named = None,
        rewards: Named = None,
        transition_rewards: Named = None,
        states: Names = None,
        variables: Named = None,
    ) -> None:
        P, states = frames.labelled_matrix(P, _names(states), "P")
        if _is_operator(P):
            from sparsemc.core.operators import as_steps

            rates, loops = as_steps(P)
        else:
            parts = validation.stochastic(validation.split(P, "P", states), "P", states)
            rates, loops = parts.rates, parts.diagonal
        self._describe(
            rates, loops, initial, labels, rewards, transition_rewards, states, variables
        )


def require_chain(chain: object) -> None:
    """Refuse the common slip of passing a matrix where a chain belongs."""
    if hasattr(chain, "truncated"):
        raise ModelError("This needs a finite chain. Pass chain.truncated(levels).")
    if hasattr(chain, "owned"):
        raise ModelError(
            "This chain is shared out among processes. Ask the questions of sparsemc.distributed; "
            "any other needs the whole chain on one machine."
        )
    if not isinstance(chain, Chain):
        raise ModelError(
            f"chain is a {type(chain).__name__}. Wrap a matrix in CTMC(Q) or DTMC(P) first."
        )


def _is_operator(matrix: object) -> bool:
    return hasattr(matrix, "matvec")


def _names(states: Any) -> Names:
    if states is None:
        return None
    if isinstance(states, str) or not hasattr(states, "__iter__"):
        raise ModelError(f"states is {states!r}. Give a list with one name per state.")
    return tuple(states.tolist() if isinstance(states, np.ndarray) else states)
