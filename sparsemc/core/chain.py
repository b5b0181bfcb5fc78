"""Markov chains in continuous and in discrete time."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from sparsemc.core import selection, validation
from sparsemc.core.labelled import frames
from sparsemc.core.parts import Catalog, ChainParts, Deferred, read_only
from sparsemc.core.rates import Rates
from sparsemc.core.result import inexact_in
from sparsemc.core.rewards import per_jump, per_state
from sparsemc.core.selection import FIRST
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.pickles import Stored

Named = Mapping[str, Any] | None
Names = Sequence[Hashable] | None
C = TypeVar("C", bound="Chain")


class Chain(Stored):
    """A Markov chain on finitely many states: a ``CTMC`` or a ``DTMC``.

    A chain never changes, and holds copies of its input. Use this class in annotations, and one
    of the two kinds to make a chain.

    Examples
    --------
    >>> chain = CTMC([[-1, 1], [4, -4]])
    >>> isinstance(chain, Chain), chain.kind, chain.n_states
    (True, 'ctmc', 2)
    """

    #: "ctmc" or "dtmc".
    kind: ClassVar[str]

    _parts: ChainParts

    def __setstate__(self, state: Any) -> None:
        state, slots = state if isinstance(state, tuple) else (state, {})  # A subclass's slots.
        vars(self).update(state)
        for name, value in slots.items():
            setattr(self, name, value)
        if "_parts" not in state:  # Release 0.1.0 had an attribute for each part.
            names = (name for name in ChainParts.__dataclass_fields__ if f"_{name}" in state)
            parts = {name: vars(self).pop(f"_{name}") for name in names}
            self._parts = ChainParts(self.kind, reading=vars(self).pop("_read_as", ""), **parts)
            vars(self).pop("_numbers", None)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self._parts.rates.n

    @property
    def initial(self) -> Vector | None:
        """The law at time 0, or ``None`` where the chain has no single start."""
        return None if self._parts.start is None else read_only(selection.initial_law(self._parts))

    @property
    def labels(self) -> Mapping[str, Mask]:
        """Sets of states by name, as masks."""
        return self._parts.labels

    @property
    def rewards(self) -> Mapping[str, Vector]:
        """What each state earns per unit time or per step, by name."""
        return self._parts.rewards

    @property
    def transition_rewards(self) -> Mapping[str, sp.csr_array]:
        """What each jump pays, by name."""
        parts = self._parts
        return Catalog({name: Deferred(partial(parts.paid, name)) for name in parts.jump_rewards})

    @property
    def states(self) -> Names:
        """The names of the states, or ``None`` if they have only numbers."""
        return self._parts.states

    @property
    def variables(self) -> Mapping[str, Any]:
        """The value of each model variable in each state, by name."""
        return self._parts.variables

    @property
    def matrix(self) -> sp.csr_array:
        """``Q`` or ``P``, newly assembled. A ``ModelError`` is raised if it cannot fit."""
        return self._parts.matrix()

    def index(self, state: Hashable) -> int:
        """The number of the state with this name, or that is printed so.

        Parameters
        ----------
        state : hashable
            A name, or a text such as ``"queue=3, busy=1"``. Without names, a state's name is
            its number.

        Returns
        -------
        int
            The index, from 0.
        """
        return selection.index_of(self._parts, state)

    def with_initial(self, initial: Any) -> Self:
        """The same chain from another start. The two share their storage.

        Parameters
        ----------
        initial : int, hashable, array_like, Result or None
            An index, a state name, a label of one state or a law; ``None`` leaves it open.
            A ``Result`` may come from another chain: its states are matched by their variables,
            or else by their names. Its error is added to that of later answers.

        Returns
        -------
        Chain
            A new chain of the same kind.
        """
        chain = copy.copy(self)
        chain._parts = selection.started(self._parts, initial)
        return chain

    def __repr__(self) -> str:
        parts = [f"{self.n_states:,} states"]
        if self._parts.labels:
            parts.append(f"labels {list(self._parts.labels)}")
        if names := self._parts.reward_names:
            parts.append(f"rewards {names}")
        return f"<{type(self).__name__} with {', '.join(parts)}>"


class CTMC(Chain):
    """A continuous-time Markov chain with generator ``Q``, whose rows sum to 0.

    Parameters
    ----------
    Q : array_like or sparse matrix
        Any SciPy sparse matrix, array or nested list. Rows are source states. A pandas
        DataFrame gives the states its row labels as names, and its columns are matched to them.
    initial : int, hashable, array_like, Result or None, default 0
        An index, a state name, a label of one state or a law; ``None`` leaves it open.
    labels : dict, optional
        Sets of states by name: Boolean masks, or lists of indices or state names.
    rewards : dict, optional
        Vectors by name, earned per unit time.
    transition_rewards : dict, optional
        Matrices by name, paid per jump. A vector pays for every jump out of a state.
    states : sequence, optional
        A name for each state.
    variables : dict, optional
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
        keywords = initial, labels, rewards, transition_rewards, variables
        self._parts = _checked(Q, "Q", states, *keywords)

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

        Parameters
        ----------
        R : array_like, sparse matrix or operator
            The rates, with a row for each source state. An operator comes from ``kron``,
            ``kronsum``, ``blocks`` or ``low_rank``, or is a SciPy ``LinearOperator``.
        initial, labels, rewards, transition_rewards, states, variables : optional
            As for ``CTMC``.

        Returns
        -------
        CTMC
            The chain, whose generator has the diagonal that makes each row sum to 0.

        Examples
        --------
        >>> CTMC.from_rates([[0, 1], [4, 0]]).matrix.toarray().tolist()
        [[-1.0, 1.0], [4.0, -4.0]]
        """
        keywords = initial, labels, rewards, transition_rewards, variables
        return _holding(cls, _checked(R, "R", states, *keywords))


class DTMC(Chain):
    """A discrete-time Markov chain with transition matrix ``P``, whose rows sum to 1.

    Parameters
    ----------
    P : array_like, sparse matrix or operator
        The probabilities, with a row for each source state. A DataFrame is read as for ``CTMC``.
    initial, labels, rewards, transition_rewards, states, variables : optional
        As for ``CTMC``. Rewards are earned per step.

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
        keywords = initial, labels, rewards, transition_rewards, variables
        self._parts = _checked(P, "P", states, *keywords)


def parts_of(chain: Chain) -> ChainParts:
    """The inside of a chain."""
    return chain._parts


def chain_of(parts: ChainParts) -> CTMC | DTMC:
    """The chain with these parts, which are neither checked nor copied."""
    return _holding(CTMC, parts) if parts.kind == "ctmc" else _holding(DTMC, parts)


def _holding(kind: type[C], parts: ChainParts) -> C:
    """A chain made without ``__init__``, to which a user's subclass may give other arguments."""
    chain = kind.__new__(kind)
    chain._parts = parts
    return chain


def described(
    bare: ChainParts,
    initial: Any = FIRST,
    labels: Named = None,
    rewards: Named = None,
    transition_rewards: Named = None,
    variables: Named = None,
) -> ChainParts:
    """``bare`` with checked copies of these keywords of ``CTMC``. Its state names are checked too.

    A ``Deferred`` entry is taken on trust. A label may be an expression of the variables.
    """
    if bare.states is not None:
        _check_names(bare, bare.states)
    parts = bare.replace(variables=_catalog(bare, variables, "variable", selection.variable))
    parts = parts.replace(labels=_catalog(parts, labels, "label", selection.state_set))
    parts = parts.replace(
        rewards=_catalog(parts, rewards, "reward", per_state),
        jump_rewards=_catalog(parts, transition_rewards, "transition reward", per_jump),
        exact_rewards=not inexact_in([rewards, transition_rewards]),
    )
    return selection.started(parts, initial)


def _catalog(parts: ChainParts, given: Named, kind: str, check: Any) -> Catalog[Any]:
    if isinstance(given, Catalog):
        given = given.entries
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"The {kind}s are a {type(given).__name__}. Give a dict by name.")
    entries = {}
    for name, value in (given or {}).items():
        if not isinstance(name, str):
            raise ModelError(f"A {kind} is named {name!r}. Use a string as its name.")
        deferred = isinstance(value, Deferred)
        entries[name] = value if deferred else check(parts, value, f"The {kind} {name!r}")
    return Catalog(entries)


def _check_names(parts: ChainParts, states: Sequence[Hashable]) -> None:
    if len(states) != parts.n_states:
        raise ModelError(
            f"There are {len(states)} state names for {parts.n_states} states. Give one each."
        )
    try:
        numbers = parts.numbers
    except TypeError as error:
        raise ModelError(f"A state name is of an {error}. Use strings or tuples.") from None
    if len(numbers) < len(states):
        i = next(i for i, name in enumerate(states) if numbers[name] != i)
        raise ModelError(
            f"States {i} and {numbers[states[i]]} are both named {states[i]!r}. Rename one."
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
    if hasattr(chain, "build"):
        raise ModelError("This needs a chain, and got a model. Pass model.build().")
    if not isinstance(chain, Chain):
        raise ModelError(
            f"chain is a {type(chain).__name__}. Wrap a matrix in CTMC(Q) or DTMC(P) first."
        )


def _checked(matrix: Any, what: str, states: Any, *keywords: Any) -> ChainParts:
    """The parts for a constructor's arguments. ``what`` is the matrix's name: Q, R or P."""
    if states is not None:
        if isinstance(states, str) or not hasattr(states, "__iter__"):
            raise ModelError(f"states is {states!r}. Give a list with one name per state.")
        states = tuple(states.tolist() if isinstance(states, np.ndarray) else states)
    matrix, states = frames.labelled_matrix(matrix, states, what)
    rates, loops = _rates_and_loops(matrix, what, states)
    bare = ChainParts("dtmc" if what == "P" else "ctmc", rates, loops, states=states)
    return described(bare, *keywords).replace(exact_rates=not inexact_in(matrix))


def _rates_and_loops(matrix: Any, what: str, states: Names) -> tuple[Rates, Vector]:
    if hasattr(matrix, "matvec"):
        if what == "Q":
            raise ModelError("Q is an operator. Use CTMC.from_rates, which takes operators.")
        from sparsemc.core import operators  # It loads SciPy's linear algebra, which takes time.

        return operators.as_steps(matrix) if what == "P" else operators.as_rates(matrix)
    split = validation.split(matrix, what, states)
    if what == "Q":
        validation.check_row_sums(split, 0.0, what, states)
        return split.rates, np.zeros(split.rates.n)
    if what == "P":
        split = validation.stochastic(split, what, states)
    return split.rates, np.maximum(split.diagonal, 0.0, out=split.diagonal)
